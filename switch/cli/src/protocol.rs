//! The control protocol: a line of JSON each way over a Unix socket. docs/commands.md describes it.

use std::{
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use fairswitch_pipelines::{
    KeyUpdates, Plan, PlanChange,
    explain::PacketFields,
    stats::{ChannelState, ClassQuery},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::error::make_input_error;

/// Keys and their values. `null` restores a key's default.
pub type SettingValues = serde_json::Map<String, serde_json::Value>;

/// A request from a client to a switch.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Request {
    Stats {},
    Find {
        #[serde(default)]
        query: ClassQuery,
    },
    Config {},
    Macs {},
    Page {},
    Reload {
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        dry_run: bool,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        force: bool,
    },
    Scheduler {
        port: String,
        name: String,
    },
    Set {
        port: String,
        class: Option<String>,
        values: SettingValues,
    },
    Add {
        port: String,
        class: String,
        #[serde(default)]
        values: SettingValues,
    },
    Channel {
        port: String,
        class: String,
        state: ChannelState,
    },
    Remove {
        port: String,
        class: String,
    },
    SetSubscriber {
        name: String,
        values: SettingValues,
    },
    RemoveSubscriber {
        name: String,
    },
    Explain {
        port: String,
        packet: PacketFields,
    },
    Classify {
        port: String,
        packets: Vec<PacketFields>,
    },
}

impl Request {
    /// Returns the name of the class or subscriber that the request edits, if any.
    pub fn get_edited_class(&self) -> Option<&str> {
        match self {
            Request::Set { class, .. } => class.as_deref(),
            Request::Add { class, .. } | Request::Remove { class, .. } => Some(class),
            Request::SetSubscriber { name, .. } | Request::RemoveSubscriber { name } => Some(name),
            _ => None,
        }
    }

    /// Applies the requested edit to `plan`, and appends to `warnings` each value that had to be adjusted. A request that
    /// only reads, or that needs the configuration file, changes nothing.
    pub fn apply_to(&self, plan: &mut Plan, warnings: &mut Vec<String>) -> Result<PlanChange> {
        Ok(match self {
            Request::Stats {}
            | Request::Find { .. }
            | Request::Config {}
            | Request::Macs {}
            | Request::Page {}
            | Request::Explain { .. }
            | Request::Classify { .. }
            | Request::Reload { .. } => PlanChange::default(),
            Request::Scheduler { port, name } => plan.set_keys(
                port,
                None,
                &KeyUpdates(vec![("scheduler".into(), Some(name.as_str().into()))]),
            )?,
            Request::Set { port, class, values } => {
                plan.set_keys(port, class.as_deref(), &convert_settings(values)?)?
            }
            Request::Add { port, class, values } => {
                plan.add_class(port, class, &convert_settings(values)?)?
            }
            Request::Channel { port, class, state } => {
                plan.set_channel_state(port, class, *state == ChannelState::Bad)?
            }
            Request::Remove { port, class } => plan.remove_class(port, class)?,
            Request::SetSubscriber { name, values } => {
                let (change, adjustments) = plan.set_subscriber(name, &convert_settings(values)?)?;
                warnings.extend(adjustments);
                change
            }
            Request::RemoveSubscriber { name } => plan.remove_subscriber(name)?,
        })
    }
}

/// Converts the JSON `values` to TOML updates. A `null` becomes the removal of its key.
fn convert_settings(values: &SettingValues) -> Result<KeyUpdates> {
    let convert = |(key, value): (&String, &serde_json::Value)| {
        let value = (!value.is_null()).then(|| toml::Value::try_from(value)).transpose();
        Ok((key.clone(), value.with_context(|| format!("the value of {key:?} has no TOML form"))?))
    };
    values.iter().map(convert).collect::<Result<_>>().map(KeyUpdates)
}

/// The result of a request that changes something.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChangeResult {
    /// The warnings about the new configuration, such as guarantees that cannot be met.
    pub warnings: Vec<String>,
    /// The longest time that an lcore stopped forwarding to apply the change.
    pub pause_ns: u64,
    /// What has changed, a line each.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub changed: Vec<String>,
    /// The live edits that a reload has undone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub undone: Vec<String>,
}

/// A reply on the wire: `result` if `ok` is true, and otherwise `error`.
#[derive(Debug, Serialize, Deserialize)]
pub struct ReplyEnvelope<T> {
    pub ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// Returns the control socket's path for a configuration that sets none. It is `ctl.sock` in `/run/fairswitch` for
/// root, else in `$XDG_RUNTIME_DIR/fairswitch`, else in `/tmp/fairswitch-UID`.
pub fn get_default_socket_path() -> PathBuf {
    let uid = rustix::process::geteuid().as_raw();
    let directory = if uid == 0 {
        PathBuf::from("/run/fairswitch")
    } else if let Some(runtime_directory) = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from)
        && runtime_directory.is_dir()
    {
        runtime_directory.join("fairswitch")
    } else {
        PathBuf::from(format!("/tmp/fairswitch-{uid}"))
    };
    directory.join("ctl.sock")
}

/// A connection to a running switch.
pub struct ControlClient(BufReader<UnixStream>);

impl ControlClient {
    /// Connects to `socket`. If that is `None`, uses the default path and fails if another user's process listens
    /// there.
    pub fn connect(socket: Option<&Path>) -> Result<ControlClient> {
        let is_default_path = socket.is_none();
        let socket = socket.map_or_else(get_default_socket_path, Path::to_owned);
        let stream = UnixStream::connect(&socket).map_err(|error| {
            anyhow!(
                "cannot reach a switch at {}: {error}; --socket names another, and only its owner can use it",
                socket.display()
            )
        })?;
        // The default path can be under /tmp, where any user can create it first.
        let server_uid = rustix::net::sockopt::socket_peercred(&stream)?.uid;
        ensure!(
            !is_default_path || server_uid == rustix::process::geteuid(),
            "{} belongs to another user (uid {}): pass it as --socket to connect anyway",
            socket.display(),
            server_uid.as_raw()
        );
        stream.set_read_timeout(Some(Duration::from_secs(120)))?;
        Ok(ControlClient(BufReader::with_capacity(1 << 16, stream)))
    }

    /// Sends `request` and waits for its result. A change has been applied when this returns. An error reply becomes an
    /// input error (exit status 2). The read timeout is 120 s.
    pub fn call<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        let mut line = serde_json::to_string(request)? + "\n";
        // A switch that rejects an oversized request closes the connection, but sends its error first.
        let write_result = self.0.get_mut().write_all(line.as_bytes());
        line.clear();
        self.0.read_line(&mut line).context("the switch did not answer")?;
        ensure!(
            line.ends_with('\n'),
            "the switch closed the connection{}",
            write_result.err().map_or(String::new(), |error| format!(": {error}"))
        );
        let reply: ReplyEnvelope<T> =
            serde_json::from_str(&line).context("cannot parse the switch's reply")?;
        reply.result.ok_or_else(|| make_input_error(reply.error.unwrap_or_default()))
    }
}
