//! The Debian package, on a new system with a real systemd.

use crate::{
    guest::{Guest, NICS, poll_until_some},
    support::{TestEnv, resolve_project_path},
    switch::bind_nics,
    traffic::{FrameSink, FrameSource},
};

const CONFIG_PATH: &str = "/etc/fairswitch/fairswitch.toml";

/// Returns the systemd property `name` of the `fairswitch` service in `guest`.
fn get_service_property(guest: &mut Guest, name: &str) -> String {
    guest.run_command(&format!("systemctl show --value -p {name} fairswitch")).trim().into()
}

#[test]
#[ignore = "boots the disk that `make test-package` makes"]
fn service_starts_reloads_restarts_and_stops() {
    let env = TestEnv::new_exclusive();
    let wan = FrameSink::bind(&env, "wan");
    let guest = &mut Guest::boot_from_disk(&env, "e1000e", &resolve_project_path("target/package/disk"));
    assert!(guest.run_command("cd / && fairswitch-lab demo").contains("voice  dmgfq"));
    guest.run_command("systemctl start fairswitch");
    assert_eq!(get_service_property(guest, "ActiveState"), "inactive", "it waits for a configuration");

    bind_nics(guest);
    let [(_, from), (_, to)] = NICS;
    guest.run_command(&format!(
        r#"printf '%s\n' 'switch = {{ capture = true, rest = "1ms" }}' '[[port]]' 'name = "lan"' 'device = "{from}"' 'forward_to = "wan"' \
           '[[port]]' 'name = "wan"' 'device = "{to}"' 'forward_to = "lan"' 'rate = "2Mbit"' >{CONFIG_PATH}"#
    ).replace("\\\n", ""));
    guest.run_command("systemctl enable --now fairswitch || { journalctl -u fairswitch --no-pager; false; }");
    let source = FrameSource::start(&env, "lan", 50);
    wan.wait_for_frames(20);

    guest.run_command(&format!("sed -i s/2Mbit/3Mbit/ {CONFIG_PATH} && systemctl reload fairswitch"));
    let process = get_service_property(guest, "MainPID");
    guest.run_command(&format!("sed -i s/3Mbit/fast/ {CONFIG_PATH} && ! systemctl reload fairswitch"));
    assert!(
        guest.run_command("fairswitch ctl config").contains("3Mbit")
            && get_service_property(guest, "MainPID") == process
    );
    poll_until_some("the reload error in the journal", || {
        guest.run_command("journalctl -u fairswitch --no-pager").contains("fairswitch.toml:10").then_some(())
    });
    guest.run_command(&format!("sed -i s/fast/3Mbit/ {CONFIG_PATH}"));

    guest.run_command(&format!(
        "timeout 60 dpdk-dumpcap -i {from} -c 10 -w /tmp/dump && test $(wc -c </tmp/dump) -gt 2000"
    ));

    guest.run_command(&format!("kill -KILL {process}"));
    poll_until_some("a restart", || {
        (get_service_property(guest, "NRestarts") == "1"
            && get_service_property(guest, "ActiveState") == "active")
            .then_some(())
    });
    wan.wait_for_frames(20);

    source.stop();
    guest.run_command("systemctl stop fairswitch");
    assert_eq!(get_service_property(guest, "Result"), "success");
    poll_until_some("the counters in the journal", || {
        guest.run_command("journalctl -u fairswitch --no-pager").contains("0 buffers leaked").then_some(())
    });

    guest.run_command(&format!("sed -i s/3Mbit/fast/ {CONFIG_PATH} && systemctl start fairswitch"));
    assert!(get_service_property(guest, "StatusText").contains("last accepted configuration"));
    guest.run_command(
        "systemctl stop fairswitch && rm /var/lib/fairswitch/state.db && ! systemctl start fairswitch",
    );
    assert_eq!(
        [get_service_property(guest, "ActiveState"), get_service_property(guest, "ExecMainStatus")],
        ["failed", "2"]
    );
    guest.run_command(&format!(
        "sed -i s/fast/3Mbit/ {CONFIG_PATH} && systemctl start fairswitch && dpkg --purge fairswitch"
    ));
    assert_eq!(get_service_property(guest, "ActiveState"), "inactive");
}
