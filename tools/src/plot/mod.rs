//! Builds charts and renders them as SVG.

mod axis;
mod chart;
mod draw;
mod style;

#[cfg(feature = "dpdk")]
pub(crate) use self::style::get_color;
pub(crate) use self::{
    axis::Axis,
    chart::{Chart, DataPoint, SeriesStyle, share_axes},
    draw::{render_chart_grid, render_inline_svg},
    style::{COLORS, format_number},
};
