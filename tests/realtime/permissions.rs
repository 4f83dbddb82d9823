//! The modes of the sockets and files that the switch creates.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt},
    process::Command,
};

use crate::support::{
    BackgroundProcess, TestEnv, expect_u64, get_binary_path, resolve_project_path, run_to_completion,
};

/// Runs `program` with `arguments` under umask 000. Its default sockets are in the subdirectory `fairswitch` of `env`.
fn create_command(env: &TestEnv, program: &str, arguments: &str) -> Command {
    let mut command = Command::new("sh");
    let mut script = format!("umask 000 && exec \"$0\" {arguments}");
    // Root ignores XDG_RUNTIME_DIR, so it gets a private /run.
    if rustix::process::geteuid().is_root() {
        command = Command::new("unshare");
        command.args(["--mount", "sh"]);
        script = format!("mount --no-mtab --bind . /run && {script}");
    }
    command.args(["-c", &script]).arg(get_binary_path(program));
    command.current_dir(env.resolve_path("")).env("XDG_RUNTIME_DIR", env.resolve_path(""));
    command
}

/// Starts a switch under umask 000. `ports` is a comma-separated list of inline TOML tables.
fn start_switch(env: &TestEnv, ports: &str) -> BackgroundProcess {
    env.write_file(
        "s.toml",
        format!("switch.control_socket = 's.sock'\nswitch.rest = '100us'\nport = [{ports}]"),
    );
    let command = create_command(env, "fairswitch", "run s.toml --duration 60s --report s.json");
    BackgroundProcess::spawn_switch(command, env.resolve_path("s.json"))
}

/// Returns the permission bits of the file `name` in `env`.
fn get_mode(env: &TestEnv, name: &str) -> u32 {
    fs::metadata(env.resolve_path(name)).unwrap().mode() & 0o777
}

#[test]
fn sockets_captures_and_reports_are_private_regardless_of_umask() {
    let env = TestEnv::new_shared();
    let ports = format!(
        "{{ name = 'a', device = 'net_memif0,role=server,socket={}' }},
         {{ name = 'b', device = 'net_vhost0,iface=vhost.sock' }},
         {{ name = 'c', device = 'net_pcap0,tx_pcap=out.pcap' }},
         {{ name = 'd', device = 'net_vhost1,iface=group.sock', socket_owner = ':{}' }}",
        env.resolve_path("memif.sock").display(),
        rustix::process::getegid().as_raw()
    );
    let switch = start_switch(&env, &ports);
    for name in ["memif.sock", "vhost.sock", "out.pcap", "s.sock"] {
        assert_eq!(get_mode(&env, name), 0o600, "{name}");
    }
    assert_eq!(get_mode(&env, "group.sock"), 0o660);
    switch.stop();
    assert_eq!(get_mode(&env, "s.json"), 0o600);
}

#[test]
fn generator_connects_through_default_memif_socket() {
    let env = TestEnv::new_shared();
    let ports = "{ name = 'a', device = 'net_memif0,role=server,id=0', forward_to = 'b' },
                 { name = 'b', device = 'net_memif1,role=server,id=1', forward_to = 'a' }";
    let switch = start_switch(&env, ports);
    assert_eq!(get_mode(&env, "fairswitch/memif.sock"), 0o600);
    let arguments =
        "gen --tx net_memif0,role=client,id=0 --rx net_memif1,role=client,id=1 --rate 1Mbit --duration 200ms";
    run_to_completion(&mut create_command(&env, "fairswitch-lab", arguments)).assert_success();
    assert!(expect_u64(&switch.stop()["ports"][1]["tx_packets"]) > 0);
}

#[test]
fn private_input_makes_output_private() {
    let env = TestEnv::new_shared();
    fs::copy(resolve_project_path("conf/scenarios/rpq-anomaly.toml"), env.resolve_path("in.toml")).unwrap();
    for (input_mode, name, expected_mode) in [(0o644, "public.json", 0o666), (0o640, "private.json", 0o600)] {
        fs::set_permissions(env.resolve_path("in.toml"), Permissions::from_mode(input_mode)).unwrap();
        run_to_completion(&mut create_command(
            &env,
            "fairswitch-lab",
            &format!("sim in.toml --report {name}"),
        ))
        .assert_success();
        assert_eq!(get_mode(&env, name), expected_mode);
    }
}
