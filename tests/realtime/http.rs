//! The HTTP listener at the `metrics` address: scrapes, `Host` validation, access control and slow clients.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::Read,
    net::TcpStream,
    os::unix::process::CommandExt,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
    thread::sleep,
    time::{Duration, Instant},
};

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{
    TestEnv, assert_timing,
    configs::{NULL_SINK_DEVICE, prepare_overload_config},
    expect_array, expect_u64, find_program,
    http::{ACTIVE_METRICS_PATH, HttpResponse, HttpSwitch, get_metric_value, start_isp_switch},
    run_to_completion, skip_test,
};

/// Starts a switch with an HTTP listener and one overloaded 10 Mbit/s port.
fn start_single_class_switch(env: &TestEnv) -> HttpSwitch {
    HttpSwitch::start(
        env,
        &prepare_overload_config(env, 1, &format!("{NULL_SINK_DEVICE}\nrate = '10Mbit'")),
        "",
    )
}

#[test]
fn promtool_accepts_metrics_with_special_characters_in_names() {
    let env = TestEnv::new_exclusive();
    let Some(promtool) = find_program("promtool") else { return };
    let class = r#"class = [{ name = "a \"quoted\" \\ name} 1" }]"#;
    let config = prepare_overload_config(&env, 1, &format!("{NULL_SINK_DEVICE}\nrate = '10Mbit'\n{class}"));
    let server = HttpSwitch::start(&env, &config, "--log-format json");
    assert!(server.switch.log().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));
    sleep(Duration::from_millis(200));
    let [all, small] = ["/metrics", ACTIVE_METRICS_PATH].map(|target| server.get(target).decode_body());
    server.switch.stop();
    let labels = r#"port="out",class="a \"quoted\" \\ name} 1""#;
    assert!(get_metric_value(&all, &format!("class_drops_total{{{labels},reason=\"queue_full\"}}")) > 0.0);
    assert!(get_metric_value(&all, &format!("class_delay_seconds_count{{{labels}}}")) > 0.0);
    for metrics in [all, small] {
        env.write_file("metrics.txt", metrics);
        let file = File::open(env.resolve_path("metrics.txt")).unwrap();
        let checked = Command::new(&promtool).args(["check", "metrics"]).stdin(file).output().unwrap();
        assert!(checked.status.success(), "{checked:?}");
    }
}

#[test]
fn encoding_is_negotiated_and_invalid_requests_are_rejected() {
    let env = TestEnv::new_shared();
    let server = start_single_class_switch(&env);
    for (accepted, is_compressed) in [
        ("gzip", true),
        ("br, GZip ; q=0.5", true),
        ("*", true),
        ("gzip;q=0, *", false),
        ("identity", false),
        ("", false),
    ] {
        let response = HttpResponse::read_from(
            server.send_get_request("/metrics", &format!("Accept-Encoding: {accepted}\r\n")),
        );
        assert_eq!(response.is_compressed(), is_compressed, "{accepted}");
        assert!(get_metric_value(&response.decode_body(), "uptime_seconds") > 0.0);
    }
    for (target, status, expected_text) in [
        ("/metrics?module=x&collect[]=%ff&classes=all&histograms=true", 200, "delay_seconds_bucket"),
        ("/metrics?classes=%61ctive", 200, "delay_seconds_bucket"),
        ("/metrics?classes=busy", 400, "`classes`"),
        ("/metrics?histograms", 400, "`histograms`"),
        ("/nothing", 403, "/metrics"),
        (&format!("{}nothing", server.page_path), 404, "/metrics"),
    ] {
        let response = server.get(target);
        assert!(
            response.status == status && response.decode_body().contains(expected_text),
            "{target}: {}",
            response.head
        );
    }
    for (request, status) in [
        ("\0\0\r\n\r\n", 400),
        ("POST /metrics HTTP/1.1\r\n\r\n", 405),
        ("HEAD /metrics HTTP/1.1\r\n\r\n", 200),
        (&format!("GET /metrics HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(40_000)), 431),
    ] {
        let response = HttpResponse::read_from(server.send_raw_request(request));
        assert!(
            response.status == status && response.body.is_empty() == (status != 405),
            "{}",
            response.head
        );
    }
    // A client may end its half of the connection after the request, as netcat does.
    let stream = server.send_raw_request("GET /metrics HTTP/1.0\r\n\r\n");
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(get_metric_value(&HttpResponse::read_from(stream).decode_body(), "uptime_seconds") > 0.0);
    server.switch.stop();
}

#[test]
fn host_header_must_be_ip_address_or_allowed_name() {
    let env = TestEnv::new_shared();
    let server = start_single_class_switch(&env);
    let assert_statuses = |hosts: &[&str], expected: [u16; 2]| {
        for host in hosts {
            let header = if host.is_empty() { String::new() } else { format!("Host: {host}\r\n") };
            for (path, status) in ["/metrics", &server.page_path].into_iter().zip(expected) {
                let response = HttpResponse::read_from(
                    server.send_raw_request(&format!("GET {path} HTTP/1.1\r\n{header}\r\n")),
                );
                assert_eq!(
                    response.status,
                    if host.is_empty() && status == 421 { 404 } else { status },
                    "{host}{path}"
                );
                assert_eq!(response.decode_body().contains("`metrics_hosts`"), status == 421);
            }
        }
    };
    let hostname = fs::read_to_string("/proc/sys/kernel/hostname").unwrap().trim().to_owned();
    let local_hosts =
        ["192.0.2.1", "192.0.2.1:80", "[::1]", "[2001:db8::1]:9477", "localhost", "LocalHost:1", &hostname];
    let allowed_hosts = ["shaper.example", "SHAPER.example.:8080"];
    let rejected_hosts =
        ["", "other.example", "127.0.0.1.example", "localhost.example", "a.shaper.example", "[example]"];
    assert_statuses(&local_hosts, [200, 200]);
    assert_statuses(&[""], [200, 200]);
    assert_statuses(
        &[&allowed_hosts[..], &rejected_hosts[1..], &[&format!("{hostname}.other.example")]].concat(),
        [421, 421],
    );

    let original = fs::read_to_string(env.resolve_path("s.toml")).unwrap();
    let reload = |hosts: &str| {
        env.write_file("s.toml", format!("switch.metrics_hosts = {hosts}\n{original}"));
        env.run_ctl("reload")
    };
    reload("['shaper.example:9477']").assert_failure(2, "without a scheme, port");
    reload("['Shaper.Example']").assert_success();
    assert!(env.run_ctl("config").assert_success().stdout.contains("Shaper.Example"));
    assert_statuses(&[&local_hosts[..], &allowed_hosts].concat(), [200, 200]);
    assert_statuses(&rejected_hosts, [421, 421]);
    reload("[]").assert_success();
    assert_statuses(&allowed_hosts, [421, 421]);
    server.switch.stop();
}

#[test]
fn status_page_and_assets_require_unlogged_token() {
    let env = TestEnv::new_shared();
    let config = "switch.rest = '1ms'\n[[port]]\nname = 'p'\ndevice = 'net_null0,no-rx=1'";
    let server = HttpSwitch::start(&env, config, "--log-level debug");
    let token = server.page_path.trim_matches('/');
    assert_eq!(token.len(), 32);
    for file in ["", "?search=default", "page.js", "page.css"] {
        assert_eq!(server.get(&format!("/{token}/{file}")).status, 200);
        for prefix in ["/".to_owned(), format!("/{}/", &token[..31]), format!("/{}/", "0".repeat(32))] {
            let response = server.get(&format!("{prefix}{file}"));
            assert_eq!(response.status, 403, "{prefix}{file}");
            assert!(response.decode_body().contains("ctl page"));
        }
    }
    env.run_ctl("set p rate=1Gbit").assert_success();
    server.switch.wait_for_log("applied");
    assert!(!server.switch.log().contains(token) && !server.get("/metrics").decode_body().contains(token));
    server.switch.stop();
    assert_ne!(HttpSwitch::start(&env, config, "").page_path, server.page_path);
}

#[test]
fn unauthorized_local_user_gets_metrics_without_class_names() {
    if !rustix::process::geteuid().is_root() {
        return skip_test("root, to connect as another user");
    }
    let env = TestEnv::new_shared();
    let server = start_isp_switch(&env, 1_000);
    let script = format!(
        "exec 3<>/dev/tcp/{} && printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' >&3 && cat <&3",
        server.address.replace(':', "/")
    );
    let restricted = run_to_completion(Command::new("bash").args(["-c", &script]).uid(65534).gid(65534))
        .assert_success()
        .stdout;
    assert!(!restricted.contains("class=\""), "{restricted}");
    assert_eq!(get_metric_value(&restricted, "port_tx_packets_total{port=\"router\"}"), 64.0);
    assert_eq!(get_metric_value(&restricted, "class_series_omitted"), 1.0);
    let complete = server.get("/metrics").decode_body();
    assert!(complete.contains("class=\"site/site0\""));
    assert_eq!(get_metric_value(&complete, "class_series_omitted"), 0.0);
    server.switch.stop();
}

#[test]
fn reloads_and_reload_failures_are_counted() {
    let env = TestEnv::new_shared();
    let server = start_single_class_switch(&env);
    let get_reload_counts = || {
        let metrics = server.get(ACTIVE_METRICS_PATH).decode_body();
        ["reloads_total", "reload_failures_total", "last_reload_successful"]
            .map(|name| get_metric_value(&metrics, name))
    };
    assert_eq!(get_reload_counts(), [0.0, 0.0, 1.0]);
    let original = fs::read_to_string(env.resolve_path("s.toml")).unwrap();
    env.write_file("s.toml", "not TOML");
    server.switch.send_signal(Signal::HUP);
    server.switch.wait_for_log("was not reloaded");
    assert_eq!(get_reload_counts(), [1.0, 1.0, 0.0]);
    env.write_file("s.toml", original);
    env.run_ctl("reload").assert_success();
    assert_eq!(get_reload_counts(), [2.0, 1.0, 1.0]);
    server.switch.stop();
}

#[test]
fn active_class_scrape_of_five_thousand_subscribers_is_under_200_kb() {
    let env = TestEnv::new_shared();
    let server = start_isp_switch(&env, 5_000);
    let [all, _, _, small] =
        ["/metrics", "/metrics?histograms=false", "/metrics?classes=active", ACTIVE_METRICS_PATH].map(
            |target| {
                let response = server.get_compressed(target);
                let text = response.decode_body();
                println!("{target}: {} bytes, {} with gzip", text.len(), response.body.len());
                assert!(response.body.len() < text.len() / 5);
                assert_eq!(text.contains("_bucket{"), !target.contains("histograms"));
                text
            },
        );
    assert!(small.len() < 200_000, "{}", small.len());

    // The small scrape has only the classes with traffic, with values equal to those of the full scrape.
    let report = server.switch.stop();
    let classes = || expect_array(&report["ports"]).iter().flat_map(|port| expect_array(&port["classes"]));
    let active = classes().filter(|class| expect_u64(&class["offered_packets"]) > 0).count();
    let offered = |metrics: &str| -> HashSet<String> {
        let lines = metrics.lines().filter(|line| line.starts_with("fairswitch_class_offered_packets_total"));
        lines.map(String::from).collect()
    };
    let all_lines = offered(&all);
    let small_lines = offered(&small);
    assert_eq!((all_lines.len(), small_lines.len()), (classes().count(), active));
    assert!(active > 2 * 64 && small_lines.is_subset(&all_lines));
    assert_eq!(
        get_metric_value(&small, "class_offered_packets_total{port=\"access\",class=\"site/site0\"}"),
        7.0
    );
}

#[test]
fn high_rate_clients_share_snapshots_without_blocking_ctl_or_small_scrapes() {
    TestEnv::run_timing_test(|env| {
        let server = start_isp_switch(env, 2_000);
        let length = server.get("/metrics").body.len() as u64;
        let initial_rss_kib = server.switch.read_rss_kib();
        let should_stop = AtomicBool::new(false);
        let _non_reading_streams: Vec<_> = (0..30).map(|_| server.send_get_request("/metrics", "")).collect();
        let end = Instant::now() + Duration::from_secs(30);
        let scrape_repeatedly = || {
            let mut uptimes = Vec::new();
            while !should_stop.load(Ordering::Relaxed) && Instant::now() < end {
                uptimes.push(
                    get_metric_value(&server.get_compressed("/metrics").decode_body(), "uptime_seconds")
                        .to_bits(),
                );
            }
            uptimes
        };
        let (uptimes, max_latencies, rss_growth) = std::thread::scope(|scope| {
            let clients: Vec<_> = (0..16).map(|_| scope.spawn(scrape_repeatedly)).collect();
            let mut max_latencies = [Duration::ZERO; 2];
            let mut rss_growth = 0;
            for _ in 0..20 {
                let start = Instant::now();
                env.run_ctl("macs").assert_success();
                let between = Instant::now();
                assert_eq!(server.get(ACTIVE_METRICS_PATH).status, 200);
                max_latencies =
                    [max_latencies[0].max(between - start), max_latencies[1].max(between.elapsed())];
                rss_growth =
                    rss_growth.max(server.switch.read_rss_kib().saturating_sub(initial_rss_kib) << 10);
                sleep(Duration::from_millis(100));
            }
            should_stop.store(true, Ordering::Relaxed);
            (
                clients.into_iter().flat_map(|client| client.join().unwrap()).collect::<Vec<_>>(),
                max_latencies,
                rss_growth,
            )
        });
        server.switch.stop();
        let distinct = uptimes.iter().collect::<HashSet<_>>().len();
        let summary = format!(
            "{} scrapes of {length} bytes from {distinct} readings, {rss_growth} bytes more memory, waits of {max_latencies:?}",
            uptimes.len()
        );
        println!("{summary}");
        assert!(distinct * 4 <= uptimes.len() && rss_growth < 5 * length, "{summary}");
        assert_timing(
            max_latencies[0] < Duration::from_secs(1) && max_latencies[1] < Duration::from_secs(2),
            summary,
        );
    });
}

#[test]
fn oldest_idle_connections_are_evicted_at_connection_limit() {
    let env = TestEnv::new_shared();
    let server = start_single_class_switch(&env);
    let is_closed = |stream: &mut TcpStream| match stream.read(&mut [0]) {
        Ok(length) => length == 0,
        Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
    };
    let start = Instant::now();
    let mut idle_streams: Vec<_> = (0..100).map(|_| server.send_raw_request("")).collect();
    assert_eq!(server.get(ACTIVE_METRICS_PATH).status, 200);
    assert!(idle_streams[..36].iter_mut().all(is_closed) && start.elapsed() < Duration::from_secs(9));
    server.switch.stop();
}
