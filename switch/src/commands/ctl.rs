//! `fairswitch ctl`: sends one request to a running switch and prints the reply.

use std::path::PathBuf;

use anyhow::Result;
use fairswitch_cli as cli;
use fairswitch_cli::{
    make_input_error,
    protocol::{ChangeResult, ControlClient, Request, SettingValues},
};
use fairswitch_pipelines::{
    stats::{ClassQuery, LearnedHost, Report},
    text::format_table,
};
use serde_json::Value;

#[derive(Debug, clap::Args)]
pub(super) struct CtlArgs {
    /// The switch's `control_socket`, if it is not the default
    #[arg(long, global = true, value_name = "PATH")]
    socket: Option<PathBuf>,
    #[command(subcommand)]
    action: CtlAction,
}

#[derive(Debug, clap::Subcommand)]
enum CtlAction {
    /// Print the counters, and the rate, loss and delay of the last seconds
    Stats {
        /// Only this port; or else a CLASS, to be looked for on every port
        port: Option<String>,
        /// A class's name or one of its addresses, to see it with its parents and children; or a part of a name
        class: Option<String>,
        /// As JSON, in the form of a report
        #[arg(long)]
        json: bool,
    },
    /// Print the running configuration, as a file that `run` accepts
    Config,
    /// Print the status page's URL, which contains its access token
    Page,
    /// List the addresses that the bridge has learned
    Macs {
        /// As JSON
        #[arg(long)]
        json: bool,
    },
    /// Print which class a packet gets now, and by which rule
    Explain(super::explain::ExplainQueryArgs),
    /// Read the configuration file again, as SIGHUP does
    Reload {
        /// Print what would change, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Accept a list that has lost many rows, or that seems to end in the middle of a row
        #[arg(long)]
        force: bool,
    },
    /// Change a port's discipline
    Scheduler { port: String, name: String },
    /// Set keys of a port or a class; KEY= restores a key's default
    Set {
        port: String,
        #[arg(required = true, value_name = "[CLASS] KEY=VALUE")]
        settings: Vec<String>,
    },
    /// Add a class after the port's others
    Add {
        port: String,
        class: String,
        #[arg(value_name = "KEY=VALUE")]
        settings: Vec<String>,
    },
    /// Remove a class; what it has queued is still sent
    Remove { port: String, class: String },
    /// Change or remove one of the subscribers, in both directions
    #[command(subcommand)]
    Subscriber(SubscriberAction),
    /// Report the state of a class's channel, as a radio's driver would
    Channel {
        port: String,
        class: String,
        #[arg(value_parser = ["good", "bad"])]
        state: String,
    },
}

#[derive(Debug, clap::Subcommand)]
enum SubscriberAction {
    /// Change a plan: download, upload, download_min or upload_min, in Mbit/s or with a unit
    Set {
        name: String,
        #[arg(required = true, value_name = "KEY=RATE")]
        settings: Vec<String>,
    },
    /// Remove a subscriber; its addresses are then unlisted
    Remove { name: String },
}

/// Parses the `KEY=VALUE` arguments in `settings`. A value is parsed as TOML, or else taken as a string. An empty value
/// becomes null, which restores the key's default.
fn parse_settings(settings: &[String]) -> Result<SettingValues> {
    let parse_setting = |setting: &String| {
        let (key, text) = setting
            .split_once('=')
            .ok_or_else(|| make_input_error(format!("{setting:?} is not KEY=VALUE")))?;
        let value = match text.trim().parse::<toml::Value>() {
            _ if text.trim().is_empty() => Value::Null,
            Ok(toml::Value::Float(number)) if !number.is_finite() => text.into(),
            Ok(toml::Value::Datetime(_)) => text.into(),
            // A class name can look like a number, such as 20.
            Ok(value) if key.trim() == "parent" && !value.is_str() => text.into(),
            Ok(value) => serde_json::to_value(value)?,
            Err(error) if text.trim().starts_with(['{', '[']) => {
                return Err(make_input_error(format!("{setting:?} is not TOML: {}", error.message())));
            }
            Err(_) => text.into(),
        };
        Ok((key.trim().to_owned(), value))
    };
    settings.iter().map(parse_setting).collect()
}

/// Fetches the report for `ctl stats [PORT] [CLASS]` through `client`. If `class` is `None` and `port` names no port,
/// `port` is a search term for classes on every port.
fn fetch_stats(client: &mut ControlClient, port: Option<String>, class: Option<String>) -> Result<Report> {
    let Some(port_or_class) = port else { return client.call(&Request::Stats {}) };
    let mut query = ClassQuery::default();
    query.limit = Some(0);
    let ports = client.call::<Report>(&Request::Find { query: query.clone() })?.ports;
    let is_port = class.is_some() || ports.iter().any(|port| port.name == port_or_class);
    query.limit = None;
    if is_port {
        query.port = Some(port_or_class);
        query.search = class;
    } else {
        query.search = Some(port_or_class);
    }
    let report: Report = client.call(&Request::Find { query: query.clone() })?;
    if let Some(search) = query.search
        && report.ports.iter().all(|port| port.classes.is_empty())
    {
        return Err(make_input_error(format!(
            "no {} has {search:?} in its name or among its addresses",
            if is_port { "class" } else { "port or class" }
        )));
    }
    Ok(report)
}

/// Formats the result of a dry run: the `changed` settings, and the `undone` live edits that a reload would revert.
fn format_dry_run(changed: &[String], undone: &[String]) -> String {
    if changed.is_empty() {
        return "nothing would change\n".into();
    }
    let changed = changed.iter().map(|line| format!("{line}\n"));
    let undone = undone.iter().map(|line| format!("would undo a live edit: {line}\n"));
    changed.chain(undone).collect::<String>() + "dry run: nothing was applied\n"
}

/// Executes the action in `args` on the running switch, and prints the result.
pub(super) fn run_ctl(args: CtlArgs) -> Result<()> {
    let connect = || ControlClient::connect(args.socket.as_deref());
    let request = match args.action {
        CtlAction::Stats { port, class, json } => {
            let report = fetch_stats(&mut connect()?, port, class)?;
            return if json {
                cli::print_output(serde_json::to_string_pretty(&report)? + "\n")
            } else {
                cli::print_output(report)
            };
        }
        CtlAction::Config => return cli::print_output(connect()?.call::<String>(&Request::Config {})?),
        CtlAction::Page => return cli::print_output(connect()?.call::<String>(&Request::Page {})? + "\n"),
        CtlAction::Macs { json } => {
            let hosts: Vec<LearnedHost> = connect()?.call(&Request::Macs {})?;
            let rows = hosts.iter().map(|host| {
                vec![host.mac.clone(), host.port.clone(), host.vlan.to_string(), format!("{} s", host.age_s)]
            });
            return cli::print_output(if json {
                serde_json::to_string_pretty(&hosts)? + "\n"
            } else {
                format_table(&["address", "port", "vlan", "age"], 2, rows)
            });
        }
        CtlAction::Explain(query_args) => return super::explain::run_ctl_explain(&query_args, connect),
        CtlAction::Reload { dry_run, force } => Request::Reload { dry_run, force },
        CtlAction::Scheduler { port, name } => Request::Scheduler { port, name },
        CtlAction::Set { port, settings } => {
            // A class name may contain `=`, unless the text before the `=` looks like a key.
            let is_setting = |argument: &String| {
                argument
                    .split_once('=')
                    .is_some_and(|(key, _)| key.chars().all(|c| c.is_ascii_lowercase() || "_.".contains(c)))
            };
            match settings.as_slice() {
                [class, class_settings @ ..] if !class_settings.is_empty() && !is_setting(class) => {
                    Request::Set { port, class: Some(class.clone()), values: parse_settings(class_settings)? }
                }
                port_settings => Request::Set { port, class: None, values: parse_settings(port_settings)? },
            }
        }
        CtlAction::Add { port, class, settings } => {
            Request::Add { port, class, values: parse_settings(&settings)? }
        }
        CtlAction::Channel { port, class, state } => {
            Request::Channel { port, class, state: serde_json::from_value(state.into())? }
        }
        CtlAction::Remove { port, class } => Request::Remove { port, class },
        CtlAction::Subscriber(SubscriberAction::Set { name, settings }) => {
            Request::SetSubscriber { name, values: parse_settings(&settings)? }
        }
        CtlAction::Subscriber(SubscriberAction::Remove { name }) => Request::RemoveSubscriber { name },
    };
    let result: ChangeResult = connect()?.call(&request)?;
    cli::log_warnings(result.warnings);
    if let Request::Channel { port, class, state } = &request {
        return cli::print_output(format!(
            "port {port:?}: class {class:?}: its channel is reported {}\n",
            serde_json::to_string(state)?
        ));
    }
    if let Request::Reload { dry_run: true, .. } = request {
        return cli::print_output(format_dry_run(&result.changed, &result.undone));
    }
    if result.changed.is_empty() {
        return cli::print_output("nothing has changed\n");
    }
    let undone = result.undone.iter().map(|line| format!("undid a live edit: {line}\n"));
    cli::print_output(result.changed.iter().map(|line| format!("{line}\n")).chain(undone).collect::<String>())
}
