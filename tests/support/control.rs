//! A client of the control socket that sends JSON lines.

use std::{
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    time::Duration,
};

use serde_json::Value;

use super::test_env::TestEnv;

/// A connection to the control socket of the switch named `s`.
pub(crate) struct ControlSession(BufReader<UnixStream>);

impl ControlSession {
    pub(crate) fn new(env: &TestEnv) -> ControlSession {
        let stream = UnixStream::connect(env.resolve_path("s.sock")).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        ControlSession(BufReader::new(stream))
    }

    /// Sends `bytes` unchanged and returns the reply. Ignores write errors, because the switch may reject an
    /// oversized request before reading all of it.
    pub(crate) fn send_raw_request(&mut self, bytes: &[u8]) -> Value {
        let _ = self.0.get_mut().write_all(bytes);
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap()
    }

    /// Sends `request` as one line and returns the reply.
    pub(crate) fn send_request(&mut self, request: &Value) -> Value {
        self.send_raw_request(format!("{request}\n").as_bytes())
    }
}
