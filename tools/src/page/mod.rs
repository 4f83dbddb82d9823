//! Renders the results of `sim` or `live` as a self-contained HTML page. Each class has a section whose plots compare
//! the disciplines.

mod classes;
mod metrics;
mod sweeps;

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::{
    measure::ResultTable,
    plot::{self, Chart},
    sweep::{MetricScope, SweepResults},
};

const STYLESHEET: &str = "body{font:15px/1.45 system-ui,sans-serif;max-width:106em;margin:2em auto;padding:0 1em;color:#222}\
    h1,h2,p,td{overflow-wrap:anywhere}.plots{display:flex;flex-wrap:wrap;align-items:flex-start}.plots>svg{max-width:100%;height:auto}\
    .scroll{overflow-x:auto}\
    table{border-collapse:collapse}th,td{padding:.2em .7em;border-bottom:1px solid #ddd;text-align:right;white-space:nowrap}\
    .text{text-align:left;white-space:normal;min-width:6em}";

/// One class for each colour of the palette.
const MAX_PLOTTED_CLASSES: usize = plot::COLORS.len();

/// Returns up to `MAX_PLOTTED_CLASSES` classes with the highest offered rate, in report order.
fn select_busiest_classes(results: &SweepResults) -> Vec<&MetricScope> {
    let offered = |class| {
        results
            .points
            .iter()
            .filter_map(|point| point.get_metric(class, "offered_bps"))
            .map(|estimate| estimate.mean)
            .sum()
    };
    let mut ranked: Vec<(usize, &MetricScope, f64)> = results
        .list_scopes("classes")
        .into_iter()
        .enumerate()
        .map(|(index, class)| (index, class, offered(class)))
        .collect();
    ranked.sort_by(|a, b| b.2.total_cmp(&a.2));
    ranked.truncate(MAX_PLOTTED_CLASSES);
    ranked.sort_by_key(|&(index, ..)| index);
    ranked.into_iter().map(|(_, class, _)| class).collect()
}

/// Renders `heading` and the non-empty `charts`.
fn render_section(heading: &str, charts: Vec<Chart>) -> Result<Markup> {
    let plotted = charts.iter().filter(|chart| !chart.is_empty()).map(plot::render_inline_svg);
    Ok(html! { h2 { (heading) } .plots { @for svg in plotted { (PreEscaped(svg?)) } } })
}

fn render_table(table: &ResultTable) -> Markup {
    html! {
        h2 { (table.caption) }
        .scroll {
            table {
                tr { @for (column, heading) in table.headings.iter().enumerate() { th.text[column < table.text_column_count] { (heading) } } }
                @for row in &table.rows {
                    tr { @for (column, cell) in row.iter().enumerate() { td.text[column < table.text_column_count] { (cell) } } }
                }
            }
        }
        p { (table.footnote) }
    }
}

/// Returns the main plots of `results` as one SVG: the sweep curves or, without a sweep, the delay tails under each
/// discipline.
pub(crate) fn render_summary_svg(results: &SweepResults) -> Result<String> {
    let plotted = select_busiest_classes(results);
    if results.sweep.is_empty() {
        return plot::render_chart_grid(&classes::build_combined_tail_charts(results, &plotted), 2);
    }
    let build_labelled_charts = |class: &&MetricScope| {
        let label = results.format_class_label(class);
        sweeps::build_class_charts(results, class)
            .into_iter()
            .map(move |chart| chart.with_title_prefix(&label))
    };
    plot::render_chart_grid(&plotted.iter().flat_map(build_labelled_charts).collect::<Vec<_>>(), 3)
}

/// The title and rendered plots of the page. `render` adds the tables.
pub(crate) struct ReportPage {
    title: String,
    plots: Markup,
}

impl ReportPage {
    pub(crate) fn new(results: &SweepResults) -> Result<ReportPage> {
        let plotted = select_busiest_classes(results);
        let class_count = results.list_scopes("classes").len();
        let method = if results.mode == "sim" {
            "Simulated in virtual time"
        } else {
            "Measured on real switch processes over software ports"
        };
        let plots = html! {
            p {
                (method) ": " (results.describe_method()) ". Rates count padding, overhead and framing. "
                "A class that offers less than its guaranteed rate is guaranteed only its offered rate, and a delay bound holds "
                "while it keeps its contract."
                @if results.seeds > 1 && results.sweep.is_empty() { " Plots over time and tails show the first seed." }
                @if class_count > plotted.len() { " The plots show the busiest " (plotted.len()) " of " (class_count) " classes." }
            }
            @for class in &plotted {
                @let charts = if results.sweep.is_empty() { classes::build_class_charts } else { sweeps::build_class_charts };
                (render_section(&format!("Class {}", results.format_class_label(class)), charts(results, class))?)
            }
            @for source in results.list_scopes("tcp").into_iter().take(MAX_PLOTTED_CLASSES) {
                @let charts = if results.sweep.is_empty() { classes::build_tcp_charts } else { sweeps::build_tcp_charts };
                (render_section(&format!("TCP source {}", source.name), charts(results, source))?)
            }
            @if results.sweep.is_empty() && plotted.len() > 1 {
                (render_section("Rates of all classes under each discipline", classes::build_combined_rate_charts(results, &plotted))?)
                (render_section("Delays of all classes under each discipline", classes::build_combined_tail_charts(results, &plotted))?)
            }
        };
        Ok(ReportPage { title: results.title.clone(), plots })
    }

    /// Returns the HTML document, with `tables` after the plots.
    pub(crate) fn render(&self, tables: &[ResultTable]) -> String {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title) }
                    style { (PreEscaped(STYLESHEET)) }
                }
                body {
                    h1 { (self.title) }
                    (self.plots)
                    @for table in tables { (render_table(table)) }
                }
            }
        };
        page.into_string()
    }
}
