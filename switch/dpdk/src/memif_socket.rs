//! The default socket of memif devices. DPDK's default is an abstract socket, which has no permissions: any local user
//! could connect to a server, or listen where a client will connect.

use std::{
    fs::{self, DirBuilder},
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::Path,
};

use anyhow::{Context, Result, ensure};

/// Makes `devargs` use a socket file if it names a memif device and has no `socket-abstract`. Without `socket`, the file
/// is `memif.sock` in the directory of `control_socket`, which is created if necessary.
pub fn add_memif_socket_defaults(devargs: &str, control_socket: &Path) -> Result<String> {
    let mut arguments = devargs.split(',');
    let is_memif = arguments.next().is_some_and(|name| name.contains("_memif"));
    let has_argument = |prefix: &str| arguments.clone().any(|argument| argument.starts_with(prefix));
    if !is_memif || has_argument("socket-abstract=") {
        return Ok(devargs.to_owned());
    }
    if has_argument("socket=") {
        return Ok(format!("{devargs},socket-abstract=no"));
    }
    Ok(format!("{devargs},socket-abstract=no,socket={}/memif.sock", create_socket_directory(control_socket)?))
}

/// Creates the parent directory of `control_socket` with mode 0700 and returns its path. Fails if another user owns it.
fn create_socket_directory(control_socket: &Path) -> Result<String> {
    let mut directory = control_socket.to_owned();
    directory.pop();
    let name = directory.display().to_string();
    let created = DirBuilder::new().recursive(true).mode(0o700).create(&directory);
    let metadata = created.and_then(|()| fs::symlink_metadata(&directory));
    let owner_uid =
        metadata.with_context(|| format!("cannot create {name}: add `socket=PATH` to the device"))?.uid();
    ensure!(
        owner_uid == rustix::process::geteuid().as_raw(),
        "{name} belongs to another user: add `socket=PATH` to the device"
    );
    Ok(name)
}
