//! The control requests of each release still work.

use super::{fields::assert_live_fields_preserved, release::RELEASES};
use crate::support::{TestEnv, control::ControlSession};

#[test]
fn reply_and_final_report_fields_are_preserved() {
    for release in RELEASES {
        let env = TestEnv::new_shared();
        let switch = release.start_switch(&env);
        let mut session = ControlSession::new(&env);
        for exchange in release.read_json_lines("protocol.jsonl") {
            let reply = session.send_request(&exchange["request"]);
            assert_eq!(reply["ok"], exchange["reply"]["ok"], "{}: {reply}", exchange["request"]);
            assert_live_fields_preserved(&exchange["reply"], &reply);
        }
        assert_live_fields_preserved(&release.read_json("report.json"), &switch.stop());
    }
}
