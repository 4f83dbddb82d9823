//! Renders the candidates' results as an SVG bar chart.

use anyhow::Result;
use plotters::prelude::*;

use super::rounds::SampleSeries;
use crate::plot::{COLORS, format_number, get_color};

/// Returns an SVG with a bar for the median of each of `all_series` and a line across its range. `unit` labels the
/// axis. The first `peer_count` bars are grey.
pub(super) fn render_bar_chart(unit: &str, all_series: &[SampleSeries], peer_count: usize) -> Result<String> {
    let max_value = all_series.iter().map(|series| series.min_max()[1]).fold(1.0, f64::max);
    // The axis runs upwards, and the list downwards.
    let last_row = all_series.len() as f64 - 1.0;
    let format_label = |&row: &f64| match all_series.get((last_row - row).round() as usize) {
        Some(series) if (row - row.round()).abs() < 0.01 => series.name.clone(),
        _ => String::new(),
    };
    let mut svg = String::new();
    {
        let area =
            SVGBackend::with_string(&mut svg, (680, 70 + 22 * all_series.len() as u32)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&area);
        builder.margin(10).margin_right(28).x_label_area_size(44).y_label_area_size(180);
        let mut chart = builder.build_cartesian_2d(0.0..1.05 * max_value, -0.6..last_row + 0.6)?;
        chart
            .configure_mesh()
            .disable_y_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(225, 225, 225))
            .label_style(("sans-serif", 16))
            .x_desc(unit)
            .y_labels(all_series.len() + 1)
            .x_label_formatter(&|&value| format_number(value))
            .y_label_formatter(&format_label)
            .draw()?;
        for (index, series) in
            all_series.iter().enumerate().filter(|(_, series)| !series.collect_valid_values().is_empty())
        {
            let row = last_row - index as f64;
            let fill = get_color(if index < peer_count { COLORS.len() - 1 } else { 0 }).filled();
            chart.draw_series([Rectangle::new([(0.0, row - 0.4), (series.median(), row + 0.4)], fill)])?;
            chart.draw_series(LineSeries::new(series.min_max().map(|value| (value, row)), BLACK))?;
        }
        area.present()?;
    }
    Ok(svg)
}
