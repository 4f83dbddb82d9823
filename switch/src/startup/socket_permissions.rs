//! Sets the owner and the mode of the listening sockets of vhost-user and memif ports.

use std::{
    collections::BTreeSet,
    fs::{Permissions, set_permissions},
    os::unix::fs::{PermissionsExt, lchown},
    path::PathBuf,
};

use anyhow::{Context, Result};
use fairswitch_pipelines::{ConfigError, PortConfig, ensure_valid};

/// The owner and the mode to apply to one port's sockets. `None` leaves an attribute unchanged.
pub(super) struct SocketPermissions {
    sockets: BTreeSet<PathBuf>,
    uid: Option<u32>,
    gid: Option<u32>,
    mode: Option<u32>,
}

/// Resolves `text`, a number or a name for `lookup_id`, to a uid or gid. Returns `None` if `text` is empty. `kind` is
/// "user" or "group", for the error message.
fn resolve_id(
    kind: &str,
    text: &str,
    lookup_id: impl Fn(&str) -> Option<u32>,
) -> Result<Option<u32>, ConfigError> {
    let id = text.parse().ok().or_else(|| lookup_id(text));
    ensure_valid(id.is_some() || text.is_empty(), "socket_owner", || format!("there is no {kind} {text:?}"))?;
    Ok(id)
}

impl SocketPermissions {
    /// Parses `socket_owner` and `socket_mode` of `port`, whose devices listen on `sockets`.
    pub(super) fn from_port_config(
        port: &PortConfig,
        sockets: Vec<PathBuf>,
    ) -> Result<SocketPermissions, ConfigError> {
        let owner = port.socket_owner.as_deref().unwrap_or_default();
        let (user, group) = owner.split_once(':').unwrap_or((owner, ""));
        for (key, is_set) in
            [("socket_owner", port.socket_owner.is_some()), ("socket_mode", port.socket_mode.is_some())]
        {
            ensure_valid(!is_set || !sockets.is_empty(), key, || {
                format!(
                    "`{key}` is for a vhost-user server, or a memif one with `role=server` and a socket file"
                )
            })?;
        }
        Ok(SocketPermissions {
            sockets: sockets.into_iter().collect(),
            uid: resolve_id("user", user, |name| Some(uzers::get_user_by_name(name)?.uid()))?,
            gid: resolve_id("group", group, |name| Some(uzers::get_group_by_name(name)?.gid()))?,
            mode: port.parse_socket_mode(),
        })
    }

    /// Removes the sockets to which `earlier`, of another port, grants the same access. A second grant would set the
    /// mode after the owner has changed, which needs CAP_FOWNER.
    pub(super) fn remove_granted_sockets(&mut self, earlier: &SocketPermissions) {
        if (self.uid, self.gid, self.mode) == (earlier.uid, earlier.gid, earlier.mode) {
            self.sockets.retain(|socket| !earlier.sockets.contains(socket));
        }
    }

    /// Widens access to the sockets, which were created with mode 0600. The group comes first, so that the mode never
    /// applies to another group. The user comes last, since only the owner may set the mode.
    pub(super) fn apply_permissions(&self) -> Result<()> {
        let mode = if self.gid.is_some() { self.mode.or(Some(0o660)) } else { self.mode };
        for socket in &self.sockets {
            let describe_failure =
                || format!("cannot change the owner of {} (that needs root, or CAP_CHOWN)", socket.display());
            if self.gid.is_some() {
                lchown(socket, None, self.gid).with_context(describe_failure)?;
            }
            if let Some(mode) = mode {
                set_permissions(socket, Permissions::from_mode(mode))
                    .with_context(|| format!("cannot set the mode of {}", socket.display()))?;
            }
            if self.uid.is_some() {
                lchown(socket, self.uid, None).with_context(describe_failure)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_socket_permissions_are_applied_once() {
        let build_permissions = |paths: &[&str], user| SocketPermissions {
            sockets: paths.iter().map(PathBuf::from).collect(),
            uid: user,
            gid: None,
            mode: None,
        };
        let mut permissions = build_permissions(&["shared.sock", "own.sock"], Some(1));
        permissions.remove_granted_sockets(&build_permissions(&["own.sock"], None));
        permissions.remove_granted_sockets(&build_permissions(&["shared.sock"], Some(1)));
        assert_eq!(permissions.sockets, BTreeSet::from(["own.sock".into()]));
    }
}
