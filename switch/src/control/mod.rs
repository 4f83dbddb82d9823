//! The control thread: admission control, live changes and statistics. Only this thread sends requests to the lcores.
//! The threads that serve clients submit jobs to it through a [`ControlHandle`].

pub(crate) mod connections;
mod control_loop;
mod controller;
mod handle;
mod lcore_handles;
mod link_monitor;
mod reloader;
mod request_handler;
mod responder;
mod running_switch;
mod signals;
mod socket;
mod stats_poller;

pub(crate) use self::{
    control_loop::ControlLoop,
    controller::Controller,
    handle::ControlHandle,
    lcore_handles::LcoreHandles,
    link_monitor::LinkMonitor,
    reloader::Reloader,
    request_handler::RequestHandler,
    running_switch::RunningSwitch,
    signals::{SignalFlags, register_signal_flag},
    socket::ControlSocket,
};
