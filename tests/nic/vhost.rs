//! A Linux guest on a vhost-user port.

use std::{
    fs,
    io::{Read, Write},
    net::TcpListener,
    os::unix::{fs::PermissionsExt, process::CommandExt},
};

use crate::{
    guest::{Guest, poll_until_some},
    support::{TestEnv, netns::TestNetwork},
};

const NOBODY_ID: u32 = 65534;

#[test]
#[ignore = "boots a guest under QEMU: run `make test-nic`"]
fn unprivileged_qemu_guest_exchanges_tcp_over_vhost() {
    let env = TestEnv::new_exclusive();
    let Some(hosts) = TestNetwork::new() else { return };
    fs::set_permissions(env.resolve_path(""), fs::Permissions::from_mode(0o777)).unwrap();
    let config = format!(
        "switch.rest = '200us'\n[[port]]\nname = 'right'\ninterface = 'right'\n[[port]]\nname = 'guest'
        device = 'net_vhost0,iface={}'\nsocket_owner = '{NOBODY_ID}'\nsocket_mode = '0600'",
        env.resolve_path("vhost").display()
    );
    let switch = hosts.start_switch(&env, &config);
    // Without KVM, QEMU cannot pass on the interrupts of MSI-X.
    let devices = "-object memory-backend-memfd,id=memory,size=1024M,share=on -numa node,memdev=memory \
        -chardev socket,id=socket,path=vhost -netdev vhost-user,id=cable,chardev=socket \
        -device virtio-net-pci,netdev=cable,vectors=0,romfile=";
    let mut guest = Guest::boot_with_devices(&env, devices, |qemu| {
        qemu.uid(NOBODY_ID).gid(NOBODY_ID);
    });
    guest.run_command("modprobe virtio_pci; modprobe virtio_net && ip address add 198.18.0.1/24 dev eth0 && ip link set eth0 up");

    // The host sends back what it gets.
    let listener = hosts.right.run_in_namespace(|| TcpListener::bind("198.18.0.2:5201").unwrap());
    listener.set_nonblocking(true).unwrap();
    guest.run_command("head -c 2000000 /dev/urandom >/sent; nc -w 20 198.18.0.2 5201 -e sh -c 'cat /sent; cat >/returned' &");
    let (mut stream, _) = poll_until_some("the guest to connect", || listener.accept().ok());
    stream.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    let mut bytes = vec![0; 2_000_000];
    stream.read_exact(&mut bytes).unwrap();
    stream.write_all(&bytes).unwrap();
    drop(stream);
    guest.run_command("wait $! && cmp /sent /returned");
    drop(guest);
    assert!(switch.stop()["ports"][1]["tx_packets"].as_u64() > Some(1000));
}
