//! Draws the screen of `top` and handles its keys. Only the visible rows are drawn, so drawing stays fast with many
//! classes.

use std::{cmp::Reverse, ops::ControlFlow};

use fairswitch_pipelines::stats::{ClassQuery, ClassSortOrder, format};
use ratatui::{
    Frame,
    crossterm::event::{KeyCode, KeyEvent, KeyModifiers},
    layout::{Constraint, Layout, Rect},
    style::Stylize,
    text::Line as Text,
    widgets::{Row, Table},
};

use super::rows::{Snapshot, StatsRow, format_count};

/// One numeric column of the tables. Widths are in terminal cells.
struct Column {
    heading: &'static str,
    width: u16,
    /// The column is hidden in a narrower terminal.
    min_terminal_width: u16,
    format_cell: fn(&StatsRow) -> String,
}

fn format_optional_count(count: Option<u64>) -> String {
    count.map_or(String::new(), |count| self::format_count(count as f64))
}

const COLUMNS: &[Column] = &[
    Column {
        heading: "rate",
        width: 11,
        min_terminal_width: 0,
        format_cell: |stats_row| format::format_rate(stats_row.recent.rate_bps.into()),
    },
    Column {
        heading: "pkt/s",
        width: 6,
        min_terminal_width: 72,
        format_cell: |stats_row| format_count(stats_row.recent.tx_pps.into()),
    },
    Column {
        heading: "loss",
        width: 7,
        min_terminal_width: 32,
        format_cell: |stats_row| format::format_percent(stats_row.recent.loss_ratio().into()),
    },
    Column {
        heading: "delay",
        width: 7,
        min_terminal_width: 40,
        format_cell: |stats_row| format::format_sampled_delay(stats_row.recent.delay_mean_ns),
    },
    Column {
        heading: "longest",
        width: 7,
        min_terminal_width: 62,
        format_cell: |stats_row| format::format_sampled_delay(stats_row.recent.delay_max_ns),
    },
    Column {
        heading: "queue",
        width: 6,
        min_terminal_width: 50,
        format_cell: |stats_row| format_optional_count(stats_row.queued_packets),
    },
    Column {
        heading: "all drops",
        width: 9,
        min_terminal_width: 92,
        format_cell: |stats_row| format_optional_count(stats_row.drop_count),
    },
    Column {
        heading: "all p99",
        width: 8,
        min_terminal_width: 80,
        format_cell: |stats_row| stats_row.p99_delay.clone(),
    },
];

/// The maximum number of classes requested from each port.
const MAX_CLASSES_PER_PORT: usize = 2_000;

/// A sort mode: its label, the order in which the switch selects each port's classes, and the key that sorts the rows
/// of all ports together.
type SortMode = (&'static str, ClassSortOrder, fn(&StatsRow) -> f32);

const SORT_MODES: &[SortMode] = &[
    ("rate", ClassSortOrder::Rate, |stats_row| stats_row.recent.rate_bps),
    ("queue", ClassSortOrder::Queue, |stats_row| stats_row.queued_packets.unwrap_or(0) as f32),
    ("drops", ClassSortOrder::Drops, |stats_row| stats_row.recent.drop_pps),
    ("delay", ClassSortOrder::Delay, |stats_row| stats_row.recent.delay_mean_ns.unwrap_or(0.0)),
    ("severity", ClassSortOrder::Severity, |stats_row| {
        f32::from(stats_row.has_recent_violation) + stats_row.recent.loss_ratio()
    }),
    ("file", ClassSortOrder::File, |_| 0.0),
];

/// The state of the screen: the latest snapshot, the sort mode, the filter and the scroll position.
pub(super) struct TopView {
    snapshot: Snapshot,
    /// The error of the last fetch, if that failed.
    last_error: Option<String>,
    sort_mode_index: usize,
    filter: String,
    is_editing_filter: bool,
    /// The indexes into `snapshot.classes`, in display order.
    sorted_indices: Vec<usize>,
    scroll_offset: usize,
    page_row_count: usize,
}

impl TopView {
    pub(super) fn new(snapshot: Snapshot) -> TopView {
        let mut view = TopView {
            snapshot,
            last_error: None,
            sort_mode_index: 0,
            filter: String::new(),
            is_editing_filter: false,
            sorted_indices: Vec::new(),
            scroll_offset: 0,
            page_row_count: 1,
        };
        view.sort_rows();
        view
    }

    /// Displays the snapshot in `result`, or else its error together with the previous snapshot.
    pub(super) fn update_snapshot(&mut self, result: anyhow::Result<Snapshot>) {
        match result {
            Ok(snapshot) => {
                self.snapshot = snapshot;
                self.last_error = None;
            }
            Err(error) => self.last_error = Some(format!("{error:#}")),
        }
        self.sort_rows();
    }

    /// Returns the query for the current filter and sort mode.
    pub(super) fn build_query(&self) -> ClassQuery {
        let mut query = ClassQuery::default();
        query.search = Some(self.filter.clone());
        query.order = SORT_MODES[self.sort_mode_index].1;
        query.limit = Some(MAX_CLASSES_PER_PORT);
        query
    }

    /// Sorts the classes by the current mode in descending order, unless they are in tree order.
    fn sort_rows(&mut self) {
        let classes = &self.snapshot.classes;
        self.sorted_indices = (0..classes.len()).collect();
        if !self.snapshot.is_hierarchical {
            self.sorted_indices
                .sort_by_key(|&class| Reverse(SORT_MODES[self.sort_mode_index].2(&classes[class]).to_bits()));
        }
    }

    /// Applies the key press `key`. Returns `Break` if the user quits.
    pub(super) fn handle_key(&mut self, key: KeyEvent) -> ControlFlow<()> {
        match (self.is_editing_filter, key.code) {
            (_, KeyCode::Char('c')) if key.modifiers.contains(KeyModifiers::CONTROL) => {
                return ControlFlow::Break(());
            }
            (false, KeyCode::Char('q')) => return ControlFlow::Break(()),
            (_, KeyCode::Esc) => {
                self.filter.clear();
                self.is_editing_filter = false;
            }
            (true, KeyCode::Enter) | (false, KeyCode::Char('/')) => {
                self.is_editing_filter = !self.is_editing_filter
            }
            (true, KeyCode::Backspace) => drop(self.filter.pop()),
            (true, KeyCode::Char(character)) => self.filter.push(character),
            (_, KeyCode::Char('s')) => {
                self.sort_mode_index = (self.sort_mode_index + 1) % SORT_MODES.len();
                self.scroll_offset = 0;
            }
            (_, KeyCode::Down | KeyCode::Char('j')) => self.scroll_offset += 1,
            (_, KeyCode::Up | KeyCode::Char('k')) => {
                self.scroll_offset = self.scroll_offset.saturating_sub(1)
            }
            (_, KeyCode::PageDown | KeyCode::Char(' ')) => self.scroll_offset += self.page_row_count,
            (_, KeyCode::PageUp) => {
                self.scroll_offset = self.scroll_offset.saturating_sub(self.page_row_count)
            }
            (_, KeyCode::Home | KeyCode::Char('g')) => self.scroll_offset = 0,
            (_, KeyCode::End | KeyCode::Char('G')) => self.scroll_offset = self.sorted_indices.len(),
            _ => {}
        }
        self.sort_rows();
        ControlFlow::Continue(())
    }

    /// Draws the status line, the port table, the class table and the help line into `frame`. Also updates the page
    /// size and clamps the scroll position.
    pub(super) fn draw(&mut self, frame: &mut Frame) {
        let port_table_height = (self.snapshot.ports.len() as u16 + 1).min(frame.area().height / 3);
        let constraints = [
            Constraint::Length(1),
            Constraint::Length(port_table_height),
            Constraint::Fill(1),
            Constraint::Length(1),
        ];
        let [title, ports, classes, footer] = Layout::vertical(constraints).areas(frame.area());
        self.page_row_count = usize::from(classes.height.saturating_sub(1)).max(1);
        self.scroll_offset =
            self.scroll_offset.min(self.sorted_indices.len().saturating_sub(self.page_row_count));
        let visible = &self.sorted_indices
            [self.scroll_offset..self.sorted_indices.len().min(self.scroll_offset + self.page_row_count)];

        let first_row = (self.scroll_offset + 1).min(self.sorted_indices.len());
        let last_row = self.scroll_offset + visible.len();
        let match_count = self.snapshot.match_count;
        let status = format!(
            "classes {first_row}-{last_row} of {match_count} by {}, up {:.0} s; {}",
            SORT_MODES[self.sort_mode_index].0, self.snapshot.elapsed_s, self.snapshot.lcore_summary
        );
        frame.render_widget(
            self.last_error.clone().map_or(Text::from(status).bold(), |error| Text::from(error).red()),
            title,
        );
        let name_width = self
            .snapshot
            .classes
            .iter()
            .map(|stats_row| stats_row.name.chars().count())
            .max()
            .unwrap_or(0)
            .clamp(5, 40) as u16;
        draw_table(frame, ports, ("port", name_width), self.snapshot.ports.iter());
        draw_table(
            frame,
            classes,
            ("class", name_width),
            visible.iter().map(|&class| &self.snapshot.classes[class]),
        );
        let help = match (self.is_editing_filter, self.filter.as_str()) {
            (true, filter) => format!("/{filter}_"),
            (false, "") => {
                "q quit  s sort  / name or address  arrows scroll  (\"all\" is since the start)".into()
            }
            (false, filter) => format!("/{filter}  Esc clears"),
        };
        frame.render_widget(Text::from(help).dim(), footer);
    }
}

/// Draws `stats_rows` into `area` of `frame`, with the columns that fit. `heading` and `name_width` describe the name
/// column.
fn draw_table<'a>(
    frame: &mut Frame,
    area: Rect,
    (heading, name_width): (&str, u16),
    stats_rows: impl Iterator<Item = &'a StatsRow>,
) {
    let columns: Vec<&Column> =
        COLUMNS.iter().filter(|column| area.width >= column.min_terminal_width).collect();
    let available_width = area.width.saturating_sub(columns.iter().map(|column| column.width + 1).sum());
    let details_width =
        Some(available_width.saturating_sub(name_width + 1)).filter(|&width| width >= 12).unwrap_or(0);
    let build_row = |name: String, cells: Vec<String>, details: &str| {
        let cells = cells.into_iter().map(|cell| Text::from(cell).right_aligned());
        Row::new(
            [Text::from(name)]
                .into_iter()
                .chain(cells)
                .chain((details_width > 0).then(|| Text::from(format!(" {details}")))),
        )
    };
    let name_width = if details_width > 0 { name_width } else { available_width };
    let rows = stats_rows.map(|stats_row| {
        let cells = columns.iter().map(|column| (column.format_cell)(stats_row)).collect();
        let row = build_row(truncate_name(&stats_row.name, name_width.into()), cells, &stats_row.details);
        match stats_row {
            StatsRow { has_recent_violation: true, .. } => row.red(),
            _ if stats_row.recent.drop_pps > 0.0 => row.yellow(),
            _ => row,
        }
    });
    let widths = [name_width]
        .into_iter()
        .chain(columns.iter().map(|column| column.width))
        .chain((details_width > 0).then_some(details_width));
    let header = build_row(heading.into(), columns.iter().map(|column| column.heading.into()).collect(), "")
        .reversed();
    frame.render_widget(Table::new(rows, widths).header(header), area);
}

/// Shortens `name` to `width` characters by removing its start, since the names of a port's classes differ at the end.
fn truncate_name(name: &str, width: usize) -> String {
    match name.chars().count().checked_sub(width) {
        Some(excess @ 1..) => std::iter::once('…').chain(name.chars().skip(excess + 1)).collect(),
        _ => name.into(),
    }
}

#[cfg(test)]
mod tests {
    use ratatui::{Terminal, backend::TestBackend};

    use super::*;

    fn render_screen(view: &mut TopView, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| view.draw(frame)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn view_sorts_scrolls_and_filters_5000_classes_at_any_terminal_size() {
        let class = |index: u64| {
            let mut stats_row = StatsRow { name: format!("wan/c{index}"), ..StatsRow::default() };
            stats_row.recent.rate_bps = 1000.0 * index as f32;
            stats_row
        };
        let mut view = TopView::new(Snapshot {
            ports: vec![StatsRow::default()],
            classes: (0..5000).map(class).collect(),
            ..Snapshot::default()
        });
        for (width, height) in [(1, 1), (20, 3), (300, 100)] {
            render_screen(&mut view, width, height);
        }
        assert!(
            render_screen(&mut view, 40, 10).contains("wan/c4999")
                && render_screen(&mut view, 40, 10).contains("5.00 Mbit/s")
        );
        let mut press_keys = |keys: &str| {
            keys.chars().for_each(|key| assert!(view.handle_key(KeyCode::Char(key).into()).is_continue()));
            render_screen(&mut view, 80, 10)
        };
        assert!(press_keys("G").contains("wan/c0 "));
        assert!(press_keys("s/C123").contains("/C123_"));
        assert_eq!(
            (view.build_query().search.as_deref(), view.build_query().order),
            (Some("C123"), ClassSortOrder::Queue)
        );
    }
}
