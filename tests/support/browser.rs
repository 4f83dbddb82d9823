//! A headless Chromium, driven over WebDriver.

use std::{
    net::TcpListener,
    path::Path,
    process::Command,
    thread::sleep,
    time::{Duration, Instant},
};

use base64::Engine;
use serde_json::{Value, json};

use super::{BackgroundProcess, TestEnv, find_program};

/// The timeout of each wait, sized for a slow machine.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

/// A WebDriver session of a headless Chromium, and its `chromedriver` process.
pub(crate) struct Browser {
    agent: ureq::Agent,
    session_url: String,
    _driver: BackgroundProcess,
}

/// Returns an unused TCP port of the loopback address.
pub(crate) fn find_free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl Browser {
    /// Starts Chromium with a profile in `env`. If it is not installed, reports the test as skipped and
    /// returns `None`.
    pub(crate) fn start(env: &TestEnv) -> Option<Browser> {
        let chromium = find_program("chromium")?;
        let port = find_free_port();
        let mut command = Command::new(find_program("chromedriver")?);
        command.arg(format!("--port={port}"));
        let agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into();
        let mut browser = Browser {
            agent,
            session_url: format!("http://127.0.0.1:{port}/session"),
            _driver: BackgroundProcess::spawn(command),
        };
        let deadline = Instant::now() + WAIT_TIMEOUT;
        while std::net::TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(Instant::now() < deadline, "chromedriver did not start");
            sleep(Duration::from_millis(20));
        }
        let profile = format!("--user-data-dir={}", env.resolve_path("chromium").display());
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--no-proxy-server",
            "--hide-scrollbars",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            // It can reach nothing but the loopback address.
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            &profile,
        ];
        if rustix::process::geteuid().is_root() {
            flags.push("--no-sandbox");
        }
        let options = json!({
            "goog:chromeOptions": { "binary": chromium, "args": flags },
            "goog:loggingPrefs": { "browser": "ALL" },
        });
        let session = browser.post_command("", json!({ "capabilities": { "alwaysMatch": options } }));
        browser.session_url += &format!("/{}", session["sessionId"].as_str().unwrap());
        Some(browser)
    }

    /// Posts the WebDriver command `body` to `path` below the session URL, and returns the reply's `value`.
    #[track_caller]
    fn post_command(&self, path: &str, body: Value) -> Value {
        let mut response =
            self.agent.post(format!("{}{path}", self.session_url)).send(body.to_string()).unwrap();
        let mut reply: Value = serde_json::from_reader(response.body_mut().as_reader()).unwrap();
        assert!(response.status().is_success(), "{path} {body}: {reply}");
        reply["value"].take()
    }

    /// Runs the Chrome DevTools Protocol `command` with `parameters`, and returns its result.
    fn call_devtools(&self, command: &str, parameters: Value) -> Value {
        self.post_command("/goog/cdp/execute", json!({ "cmd": command, "params": parameters }))
    }

    pub(crate) fn open_url(&self, url: &str) {
        self.post_command("/url", json!({ "url": url }));
    }

    pub(crate) fn resize_viewport(&self, width: u32, height: u32) {
        let metrics = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.call_devtools("Emulation.setDeviceMetricsOverride", metrics);
    }

    /// Evaluates the JavaScript `expression` in the page and returns its value.
    #[track_caller]
    pub(crate) fn evaluate_script(&self, expression: &str) -> Value {
        self.post_command("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// Returns the rendered text of the page.
    pub(crate) fn get_page_text(&self) -> String {
        self.evaluate_script("document.body.innerText").as_str().unwrap().into()
    }

    /// Polls until the JavaScript expression `condition` is truthy. Panics after [`WAIT_TIMEOUT`].
    #[track_caller]
    pub(crate) fn wait_until(&self, condition: &str) {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        while self.evaluate_script(&format!("Boolean({condition})")) != true {
            assert!(Instant::now() < deadline, "timed out waiting for {condition}: {}", self.get_page_text());
            sleep(Duration::from_millis(100));
        }
    }

    /// Replaces the text of the field that `selector` finds, and presses Enter.
    pub(crate) fn submit_text(&self, selector: &str, text: &str) {
        let found = self.post_command("/element", json!({ "using": "css selector", "value": selector }));
        let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post_command(&format!("/element/{element}/clear"), json!({}));
        self.post_command(&format!("/element/{element}/value"), json!({ "text": format!("{text}\u{e007}") }));
    }

    /// Returns the console errors that were logged since the previous call.
    pub(crate) fn take_console_errors(&self) -> Vec<Value> {
        let log = self.post_command("/se/log", json!({ "type": "browser" }));
        super::expect_array(&log).iter().filter(|entry| entry["level"] == "SEVERE").cloned().collect()
    }

    pub(crate) fn save_screenshot(&self, path: &Path) {
        let screenshot = self.call_devtools("Page.captureScreenshot", json!({}));
        let bytes = base64::engine::general_purpose::STANDARD.decode(screenshot["data"].as_str().unwrap());
        std::fs::write(path, bytes.unwrap()).unwrap();
    }
}

impl Drop for Browser {
    /// Ending the session ends Chromium.
    fn drop(&mut self) {
        let _ = self.agent.delete(&self.session_url).call();
    }
}
