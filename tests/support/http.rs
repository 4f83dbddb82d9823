//! A switch with an HTTP listener, and a minimal HTTP client for it.

use std::{
    io::{Read, Write},
    net::TcpStream,
    thread::sleep,
    time::Duration,
};

use etherparse::PacketBuilder;
use flate2::read::GzDecoder;

use super::{
    captures::{self, CapturedPacket},
    process::BackgroundProcess,
    subscribers::{get_subscriber_address, write_subscriber_csv},
    test_env::TestEnv,
};

/// The smallest scrape: only classes with traffic, and no histograms.
pub(crate) const ACTIVE_METRICS_PATH: &str = "/metrics?classes=active&histograms=false";

/// A switch that serves HTTP on a free port of the loopback address.
pub(crate) struct HttpSwitch {
    pub(crate) switch: BackgroundProcess,
    pub(crate) address: String,
    /// The path of the status page, with its token.
    pub(crate) page_path: String,
}

impl HttpSwitch {
    /// Starts the switch `s` on `config` with the additional `arguments`, and waits until it listens.
    pub(crate) fn start(env: &TestEnv, config: &str, arguments: &str) -> HttpSwitch {
        let switch = env.start_switch("s", &format!("switch.metrics = '127.0.0.1:0'\n{config}"), arguments);
        switch.wait_for_log("/metrics");
        let address = switch.log().split_once("http://").unwrap().1.split_once('/').unwrap().0.to_owned();
        let page_url = env.run_ctl("page").assert_success().stdout;
        let page_path = page_url.trim().strip_prefix(&format!("http://{address}")).unwrap().to_owned();
        HttpSwitch { switch, address, page_path }
    }

    /// Connects and sends `request` unchanged. Returns the stream without reading the response.
    pub(crate) fn send_raw_request(&self, request: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(40))).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    /// Sends a GET request for `target` with additional `headers`, each ending in CRLF. Returns the unread
    /// stream.
    pub(crate) fn send_get_request(&self, target: &str, headers: &str) -> TcpStream {
        self.send_raw_request(&format!("GET {target} HTTP/1.1\r\nHost: {}\r\n{headers}\r\n", self.address))
    }

    pub(crate) fn get(&self, target: &str) -> HttpResponse {
        HttpResponse::read_from(self.send_get_request(target, ""))
    }

    /// Sends a GET request for `target` that accepts gzip, and returns the response without decompressing it.
    pub(crate) fn get_compressed(&self, target: &str) -> HttpResponse {
        HttpResponse::read_from(self.send_get_request(target, "Accept-Encoding: gzip\r\n"))
    }
}

/// An HTTP response whose `body` is still content-encoded.
pub(crate) struct HttpResponse {
    pub(crate) status: u16,
    /// The status line and the headers, in lower case.
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

impl HttpResponse {
    /// Reads one response from `stream`, up to the end of the connection.
    pub(crate) fn read_from(mut stream: TcpStream) -> HttpResponse {
        let mut bytes = Vec::new();
        // The connection is reset if the server rejects a request before reading all of it.
        let read_result = stream.read_to_end(&mut bytes);
        let end = bytes
            .windows(4)
            .position(|window| window == b"\r\n\r\n")
            .unwrap_or_else(|| panic!("{read_result:?}"));
        let body = bytes.split_off(end + 4);
        let head = String::from_utf8(bytes).unwrap().to_lowercase();
        HttpResponse { status: head[9..12].parse().unwrap(), head, body }
    }

    pub(crate) fn is_compressed(&self) -> bool {
        self.head.contains("content-encoding: gzip\r\n")
    }

    /// Asserts that the body matches `Content-Length`, and returns it decompressed.
    pub(crate) fn decode_body(&self) -> String {
        assert!(self.head.contains(&format!("content-length: {}\r\n", self.body.len())), "{}", self.head);
        if self.is_compressed() {
            std::io::read_to_string(GzDecoder::new(&self.body[..])).unwrap()
        } else {
            String::from_utf8(self.body.clone()).unwrap()
        }
    }
}

/// Returns the value of `series` in the scrape `metrics`. `series` includes the labels and omits the prefix
/// `fairswitch_`.
#[track_caller]
pub(crate) fn get_metric_value(metrics: &str, series: &str) -> f64 {
    let start = format!("fairswitch_{series} ");
    metrics.lines().find_map(|line| line.strip_prefix(&start)).expect(series).parse().unwrap()
}

/// Starts a switch with `subscriber_count` subscribers, and waits until 64 of them (every 15th) have had one
/// packet in each direction.
pub(crate) fn start_isp_switch(env: &TestEnv, subscriber_count: u32) -> HttpSwitch {
    write_subscriber_csv(env, subscriber_count, 20);
    for (file, is_upload) in [("down.pcap", false), ("up.pcap", true)] {
        let frames = (0..64).map(|index| {
            let mut addresses = [[192, 0, 2, 1], get_subscriber_address(index * 15).octets()];
            let mut frame = Vec::new();
            addresses.rotate_left(is_upload.into());
            let builder =
                PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(addresses[0], addresses[1], 64).udp(9, 9);
            builder.write(&mut frame, &[0; 100]).unwrap();
            CapturedPacket::new(0, frame)
        });
        captures::write_pcap(&env.resolve_path(file), frames);
    }
    let config = "switch.rest = '1ms'
        [[port]]\nname = 'router'\ndevice = 'net_pcap0,rx_pcap=down.pcap'\nforward_to = 'access'\nrate = '10Gbit'
        [[port]]\nname = 'access'\ndevice = 'net_pcap1,rx_pcap=up.pcap'\nforward_to = 'router'\nrate = '10Gbit'
        [subscribers]\ndownload = 'access'\nupload = 'router'\ncsv = 'list.csv'";
    let server = HttpSwitch::start(env, config, "");
    while !server.get(ACTIVE_METRICS_PATH).decode_body().contains("port_tx_packets_total{port=\"router\"} 64")
    {
        sleep(Duration::from_millis(50));
    }
    server
}
