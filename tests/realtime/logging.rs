//! A switch whose standard error is a pipe that is not read.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::Child,
    thread::sleep,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::{TestEnv, control::ControlSession, http::get_metric_value};

/// Kills the child process if the test fails.
struct ChildGuard(Child);

impl Drop for ChildGuard {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Scrapes the switch at `address` and returns `log_lines_dropped_total`.
fn get_dropped_line_count(address: &str) -> f64 {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut metrics = String::new();
    stream.read_to_string(&mut metrics).unwrap();
    get_metric_value(&metrics, "log_lines_dropped_total")
}

#[test]
fn blocked_log_drops_lines_without_blocking_requests_or_shutdown() {
    let env = TestEnv::new_shared();
    let config = "switch = { control_socket = 's.sock', metrics = '127.0.0.1:0', rest = '10us' }
        port = [{ name = 'p', device = 'net_null0,no-rx=1', rate = '1Gbit', class = [{ name = 'a' }] }]";
    env.write_file("s.toml", config);
    let (reader, writer) = std::io::pipe().unwrap();
    let mut command =
        env.build_command("fairswitch run s.toml --duration 120s --report s.json --log-level debug");
    let mut switch = ChildGuard(command.stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap());
    drop(command);
    let mut lines = BufReader::new(&reader).lines().map(Result::unwrap);
    let address_line = lines.find(|line| line.contains("http://")).unwrap();
    let address = address_line.split_once("http://").unwrap().1.split_once('/').unwrap().0;
    assert_eq!(get_dropped_line_count(address), 0.0);

    // Each request logs a line. These exceed the capacity of the pipe and of the queue together.
    let mut session = ControlSession::new(&env);
    let request = json!({ "command": "set", "port": "p", "class": "a", "values": { "weight": 2 } });
    for _ in 0..9_500 {
        assert_eq!(session.send_request(&request)["ok"], true);
    }
    assert!(get_dropped_line_count(address) > 0.0);

    kill_process(Pid::from_child(&switch.0), Signal::TERM).unwrap();
    let deadline = Instant::now() + Duration::from_secs(20);
    while switch.0.try_wait().unwrap().is_none() {
        assert!(Instant::now() < deadline, "the switch did not exit within 20 s of SIGTERM");
        sleep(Duration::from_millis(20));
    }
    assert!(switch.0.wait().unwrap().success());
    assert_eq!(env.read_json("s.json")["buffers_leaked"], 0);
}

#[test]
fn final_report_follows_log_lines_in_shared_file() {
    let env = TestEnv::new_shared();
    env.write_file(
        "s.toml",
        "switch.control_socket = 's.sock'\nport = [{ name = 'p', device = 'net_null0' }]",
    );
    let file = fs::File::create(env.resolve_path("log")).unwrap();
    let mut command = env.build_command("fairswitch run s.toml --duration 10ms");
    assert!(command.stdout(file.try_clone().unwrap()).stderr(file).status().unwrap().success());
    let log = fs::read_to_string(env.resolve_path("log")).unwrap();
    assert!(log.split_once("forwarding on").unwrap().1.contains("drr"), "{log}");
}
