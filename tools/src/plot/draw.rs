//! Renders charts as SVG: title, axes, series and legend.

use anyhow::Result;
use maud::{PreEscaped, html};
use plotters::{coord::Shift, prelude::*};

use super::{
    axis::AxisScale,
    chart::{Chart, DataPoint, Series, SeriesStyle},
    style::{COLORS, get_color, truncate_label},
};

const CHART_WIDTH_PX: u32 = 520;
/// The height of a chart without its legend.
const CHART_HEIGHT_PX: u32 = 310;
const LEGEND_LINE_HEIGHT_PX: i32 = 18;
const LEFT_MARGIN_PX: i32 = 68;
const FONT: (&str, i32) = ("sans-serif", 16);

type SvgArea<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Pixel = (i32, i32);

/// Draws the marker of `color_index` at pixel `(x, y)`. Markers are hollow and vary in shape, so that coincident
/// points stay visible and a reused colour gets a different shape.
fn draw_marker(area: &SvgArea, (x, y): Pixel, color_index: usize) -> Result<()> {
    let style = get_color(color_index).stroke_width(2);
    let corners: &[Pixel] = match (color_index + color_index / COLORS.len()) % 4 {
        0 => return Ok(area.draw(&Circle::new((x, y), 4, style))?),
        1 => &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
        2 => &[(0, -5), (5, 4), (-5, 4)],
        _ => &[(0, -6), (6, 0), (0, 6), (-6, 0)],
    };
    let outline = corners.iter().cycle().take(corners.len() + 2).map(|(right, down)| (x + right, y + down));
    Ok(area.draw(&PathElement::new(outline.collect::<Vec<_>>(), style))?)
}

/// Draws `path` as a dashed line with dashes of `dash` pixels.
fn draw_dashes(area: &SvgArea, path: Vec<Pixel>, dash: u32, style: ShapeStyle) -> Result<()> {
    DashedLineSeries::new(path, dash, 5, style).into_iter().try_for_each(|dashes| Ok(area.draw(&dashes)?))
}

/// Returns the opacity for `color_index`, which decreases each time the palette repeats.
fn compute_opacity(color_index: usize) -> f64 {
    1.0 / (1 + color_index / COLORS.len()) as f64
}

fn build_line_style(color_index: usize) -> ShapeStyle {
    get_color(color_index)
        .mix(compute_opacity(color_index).sqrt())
        .stroke_width(if color_index < COLORS.len() { 2 } else { 1 })
}

impl Chart {
    fn iter_visible_points<'a>(&'a self, series: &'a Series) -> impl Iterator<Item = &'a DataPoint> {
        series.points.iter().filter(|point| self.x_axis.can_show(point.x) && self.y_axis.can_show(point.y))
    }

    /// Returns whether `series` is drawn as bars: it is grouped, and the y axis is not logarithmic.
    fn has_bars(&self, series: &Series) -> bool {
        series.style == SeriesStyle::Grouped && !self.y_axis.is_log()
    }

    /// Returns the x and y scales that cover all points.
    fn compute_scales(&self) -> (AxisScale, AxisScale) {
        let points = || self.series.iter().flat_map(|series| &series.points).chain(&self.extent_points);
        let heights = points().flat_map(|point| {
            [Some(point.y), point.confidence_interval.map(|ends| ends.1), point.reference_value]
        });
        // A reference line that spans the chart has infinite endpoints, which `compute_scale` ignores.
        (
            self.x_axis.compute_scale(points().map(|point| point.x)),
            self.y_axis.compute_scale(heights.flatten()),
        )
    }

    /// Draws the series at `index` on `area`. `to_pixel` converts axis coordinates to pixels.
    fn draw_series(&self, area: &SvgArea, index: usize, to_pixel: &dyn Fn(f64, f64) -> Pixel) -> Result<()> {
        let series @ &Series { color_index, style, .. } = &self.series[index];
        if style == SeriesStyle::ReferenceLine {
            let path = series.points.iter().map(|point| to_pixel(point.x, point.y)).collect();
            return draw_dashes(area, path, 7, get_color(color_index).stroke_width(1));
        }
        let count_grouped =
            |all: &[Series]| all.iter().filter(|series| series.style == SeriesStyle::Grouped).count() as f64;
        let width = if style == SeriesStyle::Grouped { 0.8 / count_grouped(&self.series) } else { 0.0 };
        let shift = width * (count_grouped(&self.series[..index]) + 0.5 - count_grouped(&self.series) / 2.0);
        let mut path: Vec<Pixel> =
            self.iter_visible_points(series).map(|point| to_pixel(point.x + shift, point.y)).collect();
        if let (SeriesStyle::Tail, &[.., known, longest]) = (style, path.as_slice()) {
            draw_dashes(area, vec![known, longest], 3, build_line_style(color_index))?;
            draw_marker(area, longest, color_index)?;
            path.pop();
        }
        if style != SeriesStyle::Grouped {
            path.dedup();
            area.draw(&PathElement::new(path, build_line_style(color_index)))?;
        }
        if !matches!(style, SeriesStyle::LineWithMarkers | SeriesStyle::Grouped) {
            return Ok(());
        }
        for point in self.iter_visible_points(series) {
            let x = point.x + shift;
            let left = x - 0.45 * width;
            let right = x + 0.45 * width;
            if self.has_bars(series) {
                let fill = get_color(color_index).mix(0.8 * compute_opacity(color_index)).filled();
                area.draw(&Rectangle::new([to_pixel(left, point.y), to_pixel(right, 0.0)], fill))?;
            } else {
                draw_marker(area, to_pixel(x, point.y), color_index)?;
            }
            if let Some((low, high)) = point.confidence_interval.filter(|(low, high)| low < high) {
                let (_, high) = to_pixel(x, high);
                let (x, low) = to_pixel(x, low);
                let whisker = [(x - 3, low), (x + 3, low), (x, low), (x, high), (x - 3, high), (x + 3, high)];
                area.draw(&PathElement::new(
                    whisker,
                    if self.has_bars(series) { BLACK } else { get_color(color_index) },
                ))?;
            }
            if let Some(limit) = point.reference_value {
                area.draw(&PathElement::new(
                    [to_pixel(left, limit), to_pixel(right, limit)],
                    BLACK.stroke_width(3),
                ))?;
            }
        }
        Ok(())
    }

    /// Returns the position of each legend entry, and the y pixel of the line below the legend.
    fn layout_legend(&self) -> (Vec<(&Series, Pixel)>, i32) {
        let mut entries = Vec::new();
        let mut x = LEFT_MARGIN_PX;
        let mut y = CHART_HEIGHT_PX as i32;
        for series in self.series.iter().filter(|series| !series.name.is_empty()) {
            let width = 40 + 7 * truncate_label(&series.name).chars().count() as i32;
            if x > LEFT_MARGIN_PX && x + width > CHART_WIDTH_PX as i32 {
                x = LEFT_MARGIN_PX;
                y += LEGEND_LINE_HEIGHT_PX;
            }
            entries.push((series, (x, y)));
            x += width;
        }
        (entries, y + LEGEND_LINE_HEIGHT_PX)
    }

    fn draw_legend(&self, area: &SvgArea) -> Result<()> {
        let (entries, footnote_y) = self.layout_legend();
        for (series @ &Series { color_index, style, .. }, (x, y)) in entries {
            let line = vec![(x, y + 5), (x + 22, y + 5)];
            if self.has_bars(series) {
                let fill = get_color(color_index).mix(0.8 * compute_opacity(color_index)).filled();
                area.draw(&Rectangle::new([(x + 8, y), (x + 20, y + 11)], fill))?;
            } else if style == SeriesStyle::ReferenceLine {
                draw_dashes(area, line, 7, get_color(color_index).stroke_width(1))?;
            } else {
                area.draw(&PathElement::new(line, build_line_style(color_index)))?;
                if style != SeriesStyle::Line {
                    draw_marker(area, (x + 11, y + 5), color_index)?;
                }
            }
            area.draw(&Text::new(truncate_label(&series.name), (x + 27, y), FONT))?;
        }
        Ok(area.draw(&Text::new(
            self.footnote,
            (LEFT_MARGIN_PX, footnote_y),
            FONT.into_font().color(&RGBColor(90, 90, 90)),
        ))?)
    }
}

/// Returns `chart` as SVG, and its height in pixels.
fn render_chart(chart: &Chart) -> Result<(String, u32)> {
    let height = (chart.layout_legend().1 + LEGEND_LINE_HEIGHT_PX + 6) as u32;
    let mut svg = String::new();
    let (x, y) = chart.compute_scales();
    {
        let area = SVGBackend::with_string(&mut svg, (CHART_WIDTH_PX, height)).into_drawing_area();
        let bold = ("sans-serif", 17).into_font().style(FontStyle::Bold);
        area.draw(&Text::new(truncate_label(&chart.title), (LEFT_MARGIN_PX, 8), bold))?;
        let upper = area.split_vertically(CHART_HEIGHT_PX).0;
        let mut builder = ChartBuilder::on(&upper);
        builder
            .margin(8)
            .margin_top(32)
            .margin_right(22)
            .x_label_area_size(40)
            .y_label_area_size(LEFT_MARGIN_PX - 8);
        let mut plane = builder.build_cartesian_2d(x, y.clone())?;
        (plane.configure_mesh().max_light_lines(0))
            .bold_line_style(RGBColor(228, 228, 228))
            .label_style(FONT)
            .x_desc(truncate_label(&chart.x_axis.title))
            .y_desc(truncate_label(&chart.y_axis.title))
            .draw()?;
        let to_pixel = |x, y| plane.backend_coord(&(x, y));
        for &(from, to) in &chart.shaded_ranges {
            let corners = [to_pixel(from, y.range.end), to_pixel(to, y.range.start)];
            area.draw(&Rectangle::new(corners, BLACK.mix(0.15).filled()))?;
        }
        (0..chart.series.len()).try_for_each(|index| chart.draw_series(&area, index, &to_pixel))?;
        chart.draw_legend(&area)?;
        area.present()?;
    }
    Ok((svg, height))
}

/// Returns `chart` as an SVG element with an accessible label, for embedding in HTML.
pub(crate) fn render_inline_svg(chart: &Chart) -> Result<String> {
    let label = html! { (truncate_label(&chart.title)) }.into_string();
    Ok(render_chart(chart)?.0.replacen("<svg ", &format!("<svg role=\"img\" aria-label=\"{label}\" "), 1))
}

/// Returns one SVG document with `charts` in a grid of `columns` columns.
pub(crate) fn render_chart_grid(charts: &[Chart], columns: usize) -> Result<String> {
    let mut positioned_svgs = Vec::new();
    let mut height = 0;
    for row in charts.chunks(columns) {
        let drawn = row.iter().map(render_chart).collect::<Result<Vec<_>>>()?;
        let top = height;
        height += drawn.iter().map(|(_, height)| height).max().unwrap_or(&0);
        positioned_svgs
            .extend((0..).zip(drawn).map(|(column, (svg, _))| (column * CHART_WIDTH_PX, top, svg)));
    }
    let width = CHART_WIDTH_PX * columns.min(charts.len()) as u32;
    let svg = html! {
        svg xmlns="http://www.w3.org/2000/svg" role="img" width=(width) height=(height) viewBox={ "0 0 " (width) " " (height) } {
            title { (charts.iter().map(|chart| truncate_label(&chart.title)).collect::<Vec<_>>().join("; ")) }
            rect width=(width) height=(height) fill="#fff" {}
            @for (left, top, svg) in positioned_svgs {
                g transform={ "translate(" (left) " " (top) ")" } { (PreEscaped(svg)) }
            }
        }
    };
    Ok(svg.into_string() + "\n")
}
