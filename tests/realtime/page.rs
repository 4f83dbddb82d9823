//! The status page, in a browser.

use std::{fmt::Write, thread::sleep, time::Duration};

use crate::support::{
    BackgroundProcess, TestEnv,
    browser::{Browser, find_free_port},
    resolve_project_path,
};

const SCRIPT_INJECTION_NAME: &str = "<script>document.title=1</script>";

/// Starts a switch whose 24 subscribers are the generator's destinations, with its status page on TCP `port`.
/// The first subscriber is named `first_name`.
fn start_isp_switch(env: &TestEnv, port: u16, first_name: &str) -> BackgroundProcess {
    let mut csv = String::from("name,site,ip,download,upload\n");
    for index in 0..24 {
        let name = if index == 0 { first_name.into() } else { format!("circuit-{}", 1000 + index) };
        let site = ["north", "south", "harbour"][index % 3];
        let download_mbps = if index % 7 == 5 { 2 } else { 10 + 10 * (index % 4) };
        writeln!(csv, "{name},{site},198.18.0.{index},{download_mbps},5").unwrap();
    }
    env.write_file("list.csv", csv);
    let config = format!(
        "switch.rest = '200us'\nswitch.metrics = '127.0.0.1:{port}'\n{}\
         [subscribers]\ndownload = 'access'\nupload = 'router'\ncsv = 'list.csv'",
        env.format_generator_ports().replace("forward_to", "rate = '100Mbit'\nforward_to")
    );
    env.start_switch("s", &config.replace("'in'", "'router'").replace("'out'", "'access'"), "")
}

fn get_page_url(env: &TestEnv) -> String {
    env.run_ctl("page").assert_success().stdout.trim().to_owned()
}

/// Starts the generator, which spreads `rate_mbps` over all subscribers for `seconds`.
fn start_traffic(env: &TestEnv, rate_mbps: u32, seconds: u32) -> BackgroundProcess {
    BackgroundProcess::spawn(env.build_generator_command(&format!(
        "--size 1000 --classes 24 --rate {rate_mbps}Mbit --duration {seconds}s"
    )))
}

#[test]
fn status_page_finds_subscriber_and_reports_restart() {
    let env = TestEnv::new_exclusive();
    let Some(browser) = Browser::start(&env) else { return };
    let port = find_free_port();
    let switch = start_isp_switch(&env, port, SCRIPT_INJECTION_NAME);
    let traffic = start_traffic(&env, 72, 50);
    let page_url = get_page_url(&env);
    browser.open_url(&page_url);
    // The plans of 2 Mbit/s are offered 3.
    browser
        .wait_until("document.querySelector('td.lossy')?.parentNode.innerText.match(/circuit-10(05|12|19)/)");

    browser.submit_text("input", "198.18.0.5");
    browser.wait_until("document.querySelector('.class h2')?.innerText.startsWith('circuit-1005')");
    browser
        .wait_until("document.querySelector('.class dl').innerText.match(/Rate\\s+(1\\.9|2\\.0)\\d Mbit/)");
    let line = "document.querySelector('.class svg polyline[stroke=\"#0072B2\"]')";
    browser.wait_until(&format!("{line}?.points.length >= 2"));
    let axes = browser
        .evaluate_script("Array.from(document.querySelectorAll('.class svg'), svg => svg.textContent)");
    assert!(
        ["Mbit/s", "% of packets", "seconds ago"].iter().all(|unit| axes.to_string().contains(unit)),
        "{axes}"
    );
    assert!(browser.get_page_text().contains("site/harbour") && browser.get_page_text().contains("ceiling"));

    browser.submit_text("input", "<script>");
    browser.wait_until("document.querySelector('td a')?.innerText.startsWith('<script>')");
    browser.evaluate_script("document.querySelector('td a').click()");
    browser.wait_until(
        "document.querySelector('.class h2')?.innerText.startsWith('<script>document.title=1</script>')",
    );
    assert_eq!(browser.evaluate_script("document.title"), format!("{SCRIPT_INJECTION_NAME} · fairswitch"));
    assert_eq!(browser.evaluate_script("document.scripts.length"), 1);

    browser.resize_viewport(360, 700);
    for path in ["?search=198.18.0.0", ""] {
        browser.open_url(&format!("{page_url}{path}"));
        assert_eq!(browser.evaluate_script("document.documentElement.scrollWidth"), 360, "{path}");
    }
    let external_resources =
        "performance.getEntriesByType('resource').filter(entry => !entry.name.startsWith(location.origin))";
    assert_eq!(browser.evaluate_script(&format!("{external_resources}.length")), 0);
    assert_eq!(browser.take_console_errors(), [] as [serde_json::Value; 0]);

    browser.evaluate_script("window.isSamePage = true");
    drop(traffic);
    switch.stop();
    browser.wait_until("document.body.innerText.includes('does not answer')");
    assert!(browser.get_page_text().contains("site/north"), "the last statistics remain visible");
    let switch = start_isp_switch(&env, port, "circuit-1000");
    browser.wait_until("window.isSamePage && document.body.innerText.includes('fairswitch ctl page')");
    browser.open_url(&get_page_url(&env));
    assert!(
        !browser.get_page_text().contains("highest loss and delay"),
        "the statistics are those of the new switch"
    );
    switch.stop();
}

/// Writes docs/page.png for `make pictures`, and two screenshots in target/ for reviewing the layout.
#[test]
#[ignore = "it rewrites docs/page.png"]
fn generate_screenshots() {
    let env = TestEnv::new_exclusive();
    let Some(browser) = Browser::start(&env) else { return };
    let port = find_free_port();
    let switch = start_isp_switch(&env, port, "circuit-1000");
    start_traffic(&env, 30, 12).wait_for_success();
    start_traffic(&env, 75, 12).wait_for_success();
    let _traffic = start_traffic(&env, 120, 30);
    sleep(Duration::from_secs(8));
    switch.suspend_for_ms(300);
    sleep(Duration::from_secs(8));
    for (path, query, (width, height)) in [
        ("docs/page.png", "", (1200, 900)),
        ("target/page-class.png", "?search=198.18.0.5", (1200, 900)),
        ("target/page-narrow.png", "", (380, 1500)),
    ] {
        browser.resize_viewport(width, height);
        browser.open_url(&format!("{}{query}", get_page_url(&env)));
        browser.save_screenshot(&resolve_project_path(path));
    }
}
