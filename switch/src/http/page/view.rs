//! Renders the status page's HTML. `maud` escapes every value, so names cannot inject markup.
//!
//! A guarantee violation is a conforming packet (one within its class's guaranteed traffic) that was late or dropped.

use fairswitch_pipelines::stats::{ClassReport, LcoreReport, PortReport, Report, format};
use fairswitch_units::{Nanos, Rate};
use maud::{DOCTYPE, Markup, html};

use super::{
    params::{LONG_LIST_LIMIT, PageParams},
    plot::{ReferenceLines, render_plots},
};

/// A guarantee violation is highlighted for this number of seconds.
const RECENT_VIOLATION_WINDOW_S: f64 = 300.0;
/// The thresholds for highlighting an lcore equal those of the Prometheus alert rules.
const STALL_ALERT_THRESHOLD_NS: u64 = 10_000_000;
const BUSY_ALERT_THRESHOLD: f64 = 0.9;
/// The loss ratio at or above which a class's loss is highlighted.
const LOSS_HIGHLIGHT_THRESHOLD: f32 = 0.01;

/// Renders the page for `params` from `report`. `worst_report` lists the classes with the highest loss and delay, and
/// is `None` if the page shows search results.
pub(super) fn render_page(params: &PageParams, report: &Report, worst_report: Option<&Report>) -> Markup {
    let view = PageView { params, now: report.elapsed_s };
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { @if let Some(search) = &params.search { (search) " · " } "fairswitch" }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="page.css";
                script src="page.js" defer {}
            }
            body {
                header {
                    h1 { a href="./" { "fairswitch" } }
                    form role="search" action="./" {
                        input type="search" name="search" value=[&params.search] aria-label="A name or an IP address"
                            placeholder="A name or an IP address";
                        button { "Find" }
                    }
                }
                p #silence .alarm role="alert" hidden {}
                main {
                    (view.render_alerts(report))
                    @if let Some(worst_report) = worst_report {
                        // Ports that send nothing go last.
                        @let ports = || report.ports.iter().zip(&worst_report.ports);
                        @for (port, worst_port) in ports().filter(|(port, _)| port.tx_packets > 0) { (view.render_port(port, worst_port)) }
                        (render_lcores(&report.lcores))
                        @for (port, worst_port) in ports().filter(|(port, _)| port.tx_packets == 0) { (view.render_port(port, worst_port)) }
                    } @else if report.ports.iter().all(|port| port.classes.is_empty()) {
                        section { p { "No class has this in its name or among its addresses." } }
                    } @else {
                        @for port in find_matching_ports(report) { (view.render_matches(port)) }
                    }
                    footer { "Forwarding for " (format!("{:#}", Nanos(view.now as u64 * Nanos::SECOND.0))) "." }
                }
            }
        }
    }
}

/// Returns the ports in `report` that have search results, in descending order of the bytes that the matching classes
/// have sent.
fn find_matching_ports(report: &Report) -> Vec<&PortReport> {
    let mut ports: Vec<_> = report.ports.iter().filter(|port| !port.classes.is_empty()).collect();
    let sum_tx_bytes = |port: &PortReport| {
        port.classes.iter().filter(|class| class.is_found).map(|class| class.tx_bytes).sum::<u64>()
    };
    ports.sort_by_key(|port| std::cmp::Reverse(sum_tx_bytes(port)));
    ports
}

fn format_optional_rate(bits_per_second: Option<u64>) -> String {
    bits_per_second.map_or("-".into(), |rate| format!("{:#}", Rate(rate)))
}

/// Renders `name` and `value` as one entry of a description list.
fn render_field(name: &str, value: impl maud::Render) -> Markup {
    html! { div { dt { (name) } dd { (value) } } }
}

/// The context that the sections of one page share.
struct PageView<'a> {
    params: &'a PageParams,
    /// The report's `elapsed_s`.
    now: f64,
}

impl PageView<'_> {
    /// Returns whether the time `elapsed_s` is within [`RECENT_VIOLATION_WINDOW_S`] of the report's time.
    fn is_recent(&self, elapsed_s: f64) -> bool {
        self.now - elapsed_s < RECENT_VIOLATION_WINDOW_S
    }

    fn has_recent_violation(&self, class: &ClassReport) -> bool {
        class.last_broken_s.is_some_and(|violation_time_s| self.is_recent(violation_time_s))
    }

    /// Renders the conditions in `report` that need an operator's attention. Congestion is not one of them.
    fn render_alerts(&self, report: &Report) -> Markup {
        html! {
            @if let Some(reason) = &report.fallback_reason {
                p.alarm { b { "Running the last accepted configuration: " } (reason) }
            }
            @if let Some(error) = &report.state_error {
                p.alarm { b { "The state directory has failed: " } (error) }
            }
            @for port in &report.ports {
                @if port.device.is_some_and(|device| !device.link_up) {
                    p.alarm { "The link of port " b { (port.name) } " is down." }
                }
                @if port.history.iter().any(|point| point.broken_promises > 0.0 && self.is_recent(point.elapsed_s)) {
                    p.alarm {
                        "Port " b { (port.name) } " has had guarantee violations in the last five minutes. In all, "
                        (port.broken_promises.late) " conforming packets were late and "
                        (port.broken_promises.dropped) " dropped."
                    }
                }
            }
            @for lcore in report.lcores.iter().filter(|lcore| lcore.recent_stall_ns >= STALL_ALERT_THRESHOLD_NS) {
                p.alarm {
                    "Lcore " (lcore.lcore) " stalled for " (format::format_time(lcore.recent_stall_ns as f64, 2))
                    " in the last minute: another task used its CPU, or a large change paused it."
                }
            }
        }
    }

    /// Renders the section for `port`. `worst_port` is the same port with only its classes of highest loss and delay.
    fn render_port(&self, port: &PortReport, worst_port: &PortReport) -> Markup {
        let recent = port.recent.unwrap_or_default();
        let device_errors = port.device.map(|device| device.format_errors()).unwrap_or_default();
        let is_active = |class: &&ClassReport| {
            self.has_recent_violation(class)
                || class.recent.is_some_and(|recent| recent.tx_pps + recent.drop_pps > 0.0)
        };
        let worst_classes: Vec<_> =
            worst_port.classes.iter().filter(|class| !class.is_parent).filter(is_active).collect();
        html! {
            section.port {
                h2 { "Port " (port.name) " " small { (port.scheduler) } }
                dl {
                    (render_field("Sending", format::format_rate(recent.rate_bps.into())))
                    (render_field("Link", format_optional_rate(port.rate_bps)))
                    (render_field("Loss", format::format_percent(recent.loss_ratio().into())))
                    (render_field("Mean delay", format::format_sampled_delay(recent.delay_mean_ns)))
                    @if !device_errors.is_empty() { (render_field("Device", html! { span.bad { (device_errors) } })) }
                }
                @if port.tx_packets > 0 || !worst_classes.is_empty() {
                    (render_plots(&port.history, self.now, ReferenceLines { ceiling_bps: port.rate_bps, ..ReferenceLines::default() }))
                }
                @if !worst_classes.is_empty() {
                    h3 { "Classes with the highest loss and delay" }
                    (self.render_class_table(port, worst_classes))
                }
                h3 { "The tree, busiest first" }
                (self.render_class_table(port, &port.classes))
                (self.render_truncation_notice(port))
            }
        }
    }

    /// Renders the search results on `port`: the details of each exact match, or else a table of the partial matches.
    fn render_matches(&self, port: &PortReport) -> Markup {
        html! {
            @for class in port.classes.iter().filter(|class| class.is_found) { (self.render_class(port, class)) }
            @if !port.classes.iter().any(|class| class.is_found) {
                section { h2 { "Port " (port.name) } (self.render_class_table(port, &port.classes)) (self.render_truncation_notice(port)) }
            }
        }
    }

    /// Renders the details of `class`, with its parents and children from `port`.
    fn render_class(&self, port: &PortReport, class: &ClassReport) -> Markup {
        let find_class = |name: &str| port.classes.iter().find(|other| other.name == name);
        let mut parents: Vec<_> =
            std::iter::successors(Some(class), |class| find_class(class.parent.as_ref()?)).skip(1).collect();
        parents.reverse();
        let children = port.classes.iter().filter(|other| other.parent.as_ref() == Some(&class.name));
        let recent = class.recent.unwrap_or_default();
        let [median, p99, max_delay] = class.format_delays();
        let reference_lines = ReferenceLines {
            guaranteed_bps: class.guaranteed.as_ref().and_then(|guaranteed| Some(guaranteed.rate?.0)),
            ceiling_bps: class.max_rate_bps,
            guaranteed_delay_ns: class.guaranteed.as_ref().and_then(|guaranteed| Some(guaranteed.delay?.0)),
        };
        html! {
            section.class {
                h2 { (class.name) " " small { "on port " (port.name) } }
                @if !class.addresses.is_empty() { p.addresses { (class.addresses.join(", ")) } }
                dl {
                    (render_field("Rate", format::format_rate(recent.rate_bps.into())))
                    (render_field("Loss", format::format_percent(recent.loss_ratio().into())))
                    (render_field("Mean delay", format::format_sampled_delay(recent.delay_mean_ns)))
                    (render_field("Guaranteed", format_optional_rate(reference_lines.guaranteed_bps)))
                    @if let Some(delay) = reference_lines.guaranteed_delay_ns { (render_field("Within", format!("{:#}", Nanos(delay)))) }
                    (render_field("Ceiling", format_optional_rate(class.max_rate_bps)))
                    @if let Some(violations) = class.broken_promises {
                        (render_field("Guarantee violations", html! {
                            span.bad[self.has_recent_violation(class)] { (violations.late) " late, " (violations.dropped) " dropped" }
                        }))
                    }
                }
                @if class.offered_packets > 0 { (render_plots(&class.history, self.now, reference_lines)) }
                p {
                    "Since the start: " (class.tx_packets) " packets sent"
                    @for (reason, count) in &class.drops { ", " (count) " dropped as " code { (reason) } }
                    "."
                    @if class.tx_packets > 0 { " Median delay " (median) ", 99th percentile " (p99) ", longest " (max_delay) "." }
                }
                @if !parents.is_empty() { h3 { "Parents" } (self.render_class_table(port, parents)) }
                @if class.is_parent { h3 { "Children, busiest first" } (self.render_class_table(port, children)) (self.render_truncation_notice(port)) }
            }
        }
    }

    /// Renders a table with one row for each of `classes`, which belong to `port`.
    fn render_class_table<'a>(
        &self,
        port: &PortReport,
        classes: impl IntoIterator<Item = &'a ClassReport>,
    ) -> Markup {
        html! {
            table {
                tr {
                    th { "Class" } th { "Rate" } th { "Loss" } th { "Delay" }
                    th.wide { "Queued" } th.wide { "Guaranteed" } th.wide { "Ceiling" }
                }
                @for class in classes {
                    @let recent = class.recent.unwrap_or_default();
                    tr.broken[self.has_recent_violation(class)] {
                        td {
                            a.parent[class.is_parent] href=(PageParams::for_class(&port.name, &class.name).to_url()) { (class.name) }
                            @if self.has_recent_violation(class) { " " small.bad { "guarantee violated" } }
                        }
                        td { (format::format_rate(recent.rate_bps.into())) }
                        td.lossy[recent.loss_ratio() >= LOSS_HIGHLIGHT_THRESHOLD] { (format::format_percent(recent.loss_ratio().into())) }
                        td { (format::format_sampled_delay(recent.delay_mean_ns)) }
                        td.wide { (class.queued_packets) }
                        td.wide { (format_optional_rate(class.guaranteed.as_ref().and_then(|guaranteed| Some(guaranteed.rate?.0)))) }
                        td.wide { (format_optional_rate(class.max_rate_bps)) }
                    }
                }
            }
        }
    }

    /// Renders the number of matching classes that the list of `port` omits, and how to display them.
    fn render_truncation_notice(&self, port: &PortReport) -> Markup {
        let omitted_count = port.matched.unwrap_or(0).saturating_sub(port.classes.len() as u64);
        let long_list_params =
            PageParams { port: Some(port.name.clone()), has_long_lists: true, ..self.params.clone() };
        html! {
            @if omitted_count > 0 {
                p {
                    "There are " (omitted_count) " more. "
                    @if self.params.has_long_lists { "Search for one by its name or address." }
                    @else { a href=(long_list_params.to_url()) { "List up to " (LONG_LIST_LIMIT) "." } }
                }
            }
        }
    }
}

/// Renders the table of the load and the stalls of `lcores`.
fn render_lcores(lcores: &[LcoreReport]) -> Markup {
    html! {
        section #lcores {
            h2 { "Lcores" }
            table {
                tr { th { "CPU" } th { "Busy" } th { "Longest stall in a minute" } th { "Longest ever" } }
                @for lcore in lcores {
                    tr {
                        td { (lcore.lcore) }
                        td.bad[lcore.recent_busy > BUSY_ALERT_THRESHOLD] { (format::format_percent(lcore.recent_busy)) }
                        td.bad[lcore.recent_stall_ns >= STALL_ALERT_THRESHOLD_NS] { (format::format_time(lcore.recent_stall_ns as f64, 2)) }
                        td { (format::format_time(lcore.longest_stall_ns as f64, 2)) }
                    }
                }
            }
        }
    }
}
