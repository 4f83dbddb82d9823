//! The connection limiter of the control socket and the HTTP server: a maximum connection count and a client timeout.

use std::{cell::Cell, io, pin::pin, rc::Rc, time::Duration};

use tokio::{
    task::{JoinHandle, LocalSet, spawn_local, yield_now},
    time::{Instant, sleep, timeout_at},
};

/// The limits of one listener.
#[derive(Clone, Copy)]
pub(crate) struct ConnectionLimits {
    /// At this count, a new connection evicts the connection with the lowest [`ConnectionState`].
    pub(crate) max_connections: usize,
    /// The maximum time that a connection may stay in [`ConnectionState::WaitingForClient`].
    pub(crate) client_timeout: Duration,
}

impl ConnectionLimits {
    pub(crate) const DEFAULT: ConnectionLimits =
        ConnectionLimits { max_connections: 64, client_timeout: Duration::from_secs(10) };
}

/// What a connection waits for. Connections are evicted in this order, the oldest first within a state.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ConnectionState {
    /// Waiting for a request that may never arrive. There is no timeout.
    Idle,
    /// Waiting for the client to complete its request, or to read the next chunk of the reply.
    WaitingForClient,
    /// Waiting for the switch to compute the reply. There is no timeout.
    WaitingForSwitch,
}

/// A connection's state and the time at which it was set. Clones share them.
#[derive(Clone)]
pub(crate) struct ConnectionActivity(Rc<Cell<(ConnectionState, Instant)>>);

impl ConnectionActivity {
    /// Enters `state` and restarts the timeout.
    pub(crate) fn set_state(&self, state: ConnectionState) {
        self.0.set((state, Instant::now()));
    }

    /// The earliest time at which `client_timeout` can expire.
    fn get_deadline(&self, client_timeout: Duration) -> Instant {
        match self.0.get() {
            (ConnectionState::WaitingForClient, since) => since + client_timeout,
            _ => Instant::now() + client_timeout,
        }
    }
}

/// Runs `serve_clients` in a single-threaded runtime on a new thread called `name`, and logs any error.
pub(crate) fn spawn_server(
    name: &'static str,
    serve_clients: impl AsyncFnOnce() -> io::Result<()> + Send + 'static,
) {
    let run = move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(ConnectionLimits::DEFAULT.max_connections)
            .thread_name(name)
            .build()?;
        LocalSet::new().block_on(&runtime, serve_clients())
    };
    let log_error = move |error: io::Error| tracing::error!("the {name} server has failed: {error}");
    let thread = std::thread::Builder::new().name(name.into());
    thread.spawn(move || run().unwrap_or_else(log_error)).map_or_else(log_error, drop);
}

/// Passes each stream from `accept` to `handle_connection`, within `limits`, for as long as the process lives.
pub(crate) async fn accept_connections<S, F: Future<Output = io::Result<()>> + 'static>(
    limits: ConnectionLimits,
    mut accept: impl AsyncFnMut() -> io::Result<S>,
    handle_connection: impl Fn(S, ConnectionActivity) -> F,
) -> io::Result<()> {
    let mut connections: Vec<(ConnectionActivity, JoinHandle<()>)> = Vec::new();
    loop {
        let Ok(stream) = accept().await else {
            // The process is most likely out of descriptors, until some client disconnects.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        connections.retain(|(_, task)| !task.is_finished());
        if connections.len() >= limits.max_connections {
            connections.sort_by_key(|(activity, _)| activity.0.get());
            connections.remove(0).1.abort();
        }
        let activity =
            ConnectionActivity(Rc::new(Cell::new((ConnectionState::WaitingForClient, Instant::now()))));
        let connection = handle_connection(stream, activity.clone());
        let task = spawn_local(run_with_timeout(connection, activity.clone(), limits.client_timeout));
        connections.push((activity, task));
        // This client's request is read before a flood of newer connections can evict it.
        yield_now().await;
    }
}

/// Runs `connection` until it ends, or until its `activity` has waited for the client for `client_timeout`.
async fn run_with_timeout(
    connection: impl Future<Output = io::Result<()>>,
    activity: ConnectionActivity,
    client_timeout: Duration,
) {
    let mut connection = pin!(connection);
    while activity.get_deadline(client_timeout) > Instant::now() {
        if let Ok(result) = timeout_at(activity.get_deadline(client_timeout), &mut connection).await {
            return result.unwrap_or_else(|error| tracing::debug!("a client has disconnected: {error}"));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::{ConnectionState::*, *};

    /// Accepts one connection in each of `states` under `limits`. Returns which are still open after 20 timer ticks.
    fn list_open_connections(limits: ConnectionLimits, states: &[ConnectionState]) -> Vec<bool> {
        let streams: Vec<Rc<ConnectionState>> = states.iter().copied().map(Rc::new).collect();
        let mut backlog = streams.iter().cloned();
        let accept = async || match backlog.next() {
            Some(stream) => Ok(stream),
            None => pending().await,
        };
        let handle_connection = |stream: Rc<ConnectionState>, activity: ConnectionActivity| async move {
            activity.set_state(*stream);
            pending::<()>().await;
            drop(stream);
            Ok(())
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
        LocalSet::new().block_on(&runtime.unwrap(), async {
            let mut server = pin!(accept_connections(limits, accept, handle_connection));
            for _ in 0..20 {
                assert!(tokio::time::timeout(Duration::from_millis(1), &mut server).await.is_err());
            }
            streams.iter().map(|stream| Rc::strong_count(stream) > 1).collect()
        })
    }

    #[test]
    fn timeout_applies_only_while_waiting_for_client() {
        let states = [Idle, WaitingForClient, WaitingForSwitch];
        for (milliseconds, expected) in [(1, [true, false, true]), (60_000, [true; 3])] {
            let limits = ConnectionLimits {
                client_timeout: Duration::from_millis(milliseconds),
                ..ConnectionLimits::DEFAULT
            };
            assert_eq!(list_open_connections(limits, &states), expected);
        }
    }

    #[test]
    fn idle_and_stalled_connections_are_evicted_first() {
        let limits = ConnectionLimits { max_connections: 3, ..ConnectionLimits::DEFAULT };
        let states = [WaitingForSwitch, WaitingForClient, Idle, WaitingForSwitch, Idle];
        assert_eq!(list_open_connections(limits, &states[..4]), [true, true, false, true]);
        assert_eq!(list_open_connections(limits, &states), [true, false, false, true, true]);
    }
}
