//! A memif peer that dies while the lcore is in the middle of a burst.

use std::{thread::sleep, time::Duration};

use rand::{Rng, SeedableRng};

use crate::support::{BackgroundProcess, TestEnv, expect_array, expect_u64};

/// Stops the main thread of `switch`, which is its lcore, while `action` runs. The other threads keep
/// running.
fn with_lcore_stopped(switch: &BackgroundProcess, action: impl FnOnce()) {
    let thread = switch.pid() as libc::pid_t;
    // SAFETY: none of the calls is given a pointer, and the thread is our own child.
    unsafe {
        assert_eq!(libc::ptrace(libc::PTRACE_SEIZE, thread, 0, 0), 0);
        assert_eq!(libc::ptrace(libc::PTRACE_INTERRUPT, thread, 0, 0), 0);
        assert_eq!(libc::waitpid(thread, std::ptr::null_mut(), libc::__WALL), thread);
        action();
        assert_eq!(libc::ptrace(libc::PTRACE_DETACH, thread, 0, 0), 0);
    }
}

/// Connects a flooding memif peer `round_count` times, and kills it each time while the switch's lcore is
/// stopped.
fn kill_peer_repeatedly(round_count: u32) {
    let env = TestEnv::new_exclusive();
    let mut rng = rand_pcg::Pcg64::seed_from_u64(1);
    let memif = |role| {
        format!(
            "device = 'net_memif0,role={role},socket={},socket-abstract=no'",
            env.resolve_path("memif").display()
        )
    };
    let echo_config = format!(
        "switch.control_socket = 's.sock'\n[[port]]\nname = 'p'\nforward_to = 'p'\nbuffer = 256\n{}",
        memif("server")
    );
    env.write_file("s.toml", echo_config);
    let switch = BackgroundProcess::spawn_switch(
        env.build_command("fairswitch run s.toml --duration 30min --report s.json"),
        env.resolve_path("s.json"),
    );
    let flood_config = format!(
        "port = [{{ name = 'in', device = 'net_null0,size=1500', forward_to = 'p', lcore = 0, buffer = 256 }}, \
         {{ name = 'p', forward_to = 'in', buffer = 256, {} }}]",
        memif("client")
    );
    let get_rx_packets = || expect_u64(&expect_array(&env.fetch_stats()["ports"])[0]["rx_packets"]);
    for round in 0..round_count {
        let before = get_rx_packets();
        let peer = env.start_switch("peer", &flood_config, "");
        assert!((0..5000).any(|_| get_rx_packets() > before + 2000), "no load in round {round}");
        sleep(Duration::from_micros(rng.random_range(0..2000)));
        // Long stops detect a switch that relies on a fixed grace period before it unmaps the peer's memory.
        let stop_duration = Duration::from_millis(if round < 12 { 300 } else { 5 });
        with_lcore_stopped(&switch, || {
            drop(peer);
            sleep(stop_duration);
        });
        assert!((0..5000).any(|_| env.fetch_stats()["ports"][0]["device"]["link_up"] == false));
    }
    switch.stop();
}

#[test]
fn switch_tolerates_peer_crash_while_lcore_is_stopped() {
    kill_peer_repeatedly(12);
}

#[test]
#[ignore = "it takes minutes: run `make soak`"]
fn soak_switch_tolerates_1000_peer_crashes() {
    kill_peer_repeatedly(1000);
}
