//! `fairswitch top`: displays the live counters in a terminal.

mod rows;
mod view;

use std::{
    io::IsTerminal,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};
use fairswitch_cli::{
    make_input_error,
    protocol::{ControlClient, Request},
};
use fairswitch_pipelines::stats::{ClassQuery, Report};
use fairswitch_units::Nanos;
use ratatui::{
    DefaultTerminal,
    crossterm::event::{self, Event, KeyEventKind},
};
use signal_hook::consts::{SIGINT, SIGTERM};

use self::{rows::Snapshot, view::TopView};
use crate::control::register_signal_flag;

#[derive(Debug, clap::Args)]
pub(super) struct TopArgs {
    /// The switch's `control_socket`, if it is not the default
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The refresh interval
    #[arg(long, default_value = "1s", value_name = "TIME")]
    interval: Nanos,
}

/// Displays the counters of the switch that `args` names, until the user quits or a signal arrives.
pub(super) fn run_top(args: TopArgs) -> Result<()> {
    let fetch_snapshot = move |query: &ClassQuery| {
        let report: Report =
            ControlClient::connect(args.socket.as_deref())?.call(&Request::Find { query: query.clone() })?;
        Ok(Snapshot::from_report(&report))
    };
    let mut view = TopView::new(Snapshot::default());
    let mut query = view.build_query();
    view.update_snapshot(Ok(fetch_snapshot(&query)?));
    if !std::io::stdout().is_terminal() {
        return Err(make_input_error(
            "`top` needs a terminal: `fairswitch ctl stats` prints the same counters",
        ));
    }
    // A separate thread fetches the snapshots, so that key presses never wait for the switch. A changed query is sent
    // immediately.
    let (snapshot_sender, snapshots) = crossbeam_channel::bounded(1);
    let (queries, query_receiver) = crossbeam_channel::unbounded();
    std::thread::spawn(move || {
        loop {
            let new_query =
                query_receiver.recv_timeout(args.interval.max(Nanos(50 * Nanos::MILLISECOND.0)).into());
            query = new_query.into_iter().chain(query_receiver.try_iter()).last().unwrap_or(query);
            if snapshot_sender.send(fetch_snapshot(&query)).is_err() {
                break;
            }
        }
    });
    // Signals are caught so that the terminal's mode is restored on exit.
    let stop = register_signal_flag(&[SIGINT, SIGTERM])?;
    let result = run_event_loop(&mut ratatui::try_init()?, view, (&queries, &snapshots), &stop);
    ratatui::restore();
    result
}

/// Redraws `view` on `terminal` after each key press and each value from `snapshots`, and sends each changed query to
/// `queries`. Returns when the user quits or `stop` is set.
fn run_event_loop(
    terminal: &mut DefaultTerminal,
    mut view: TopView,
    (queries, snapshots): (&Sender<ClassQuery>, &Receiver<Result<Snapshot>>),
    stop: &AtomicBool,
) -> Result<()> {
    let mut query = view.build_query();
    loop {
        if view.build_query() != query {
            query = view.build_query();
            queries.send(query.clone())?;
        }
        terminal.draw(|frame| view.draw(frame))?;
        let is_stopped = || stop.load(Ordering::Relaxed);
        while !is_stopped() && snapshots.is_empty() && !event::poll(Duration::from_millis(50))? {}
        if is_stopped() {
            return Ok(());
        }
        match snapshots.try_recv() {
            Ok(snapshot) => view.update_snapshot(snapshot),
            Err(_) => match event::read()? {
                Event::Key(key) if key.kind == KeyEventKind::Press && view.handle_key(key).is_break() => {
                    return Ok(());
                }
                _ => {}
            },
        }
    }
}
