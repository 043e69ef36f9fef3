//! Draws marks between two axes, as inline SVG.

use maud::{Markup, PreEscaped, html};
use plotters::prelude::*;

use super::axis::Axis;
use crate::{Error, Result};

/// plotters rounds to whole units, so charts are drawn this much larger than the page shows them.
const ZOOM: u32 = 4;

pub(super) const BLUE: RGBColor = RGBColor(0x1f, 0x63, 0xb5);
pub(super) const ORANGE: RGBColor = RGBColor(0xd9, 0x6b, 0x0b);
const GREY: RGBColor = RGBColor(0x8a, 0x94, 0xa3);
pub(super) const INK: RGBColor = RGBColor(0x55, 0x60, 0x70);
const GRID: RGBColor = RGBColor(0xe8, 0xeb, 0xf0);

pub(super) type Point = (f64, f64);

pub(super) enum Mark {
    Line(Vec<Point>, RGBColor),
    /// A thin line through many points.
    Trace(Vec<Point>),
    /// A thin line to compare with.
    Guide(Point, Point),
    /// A shaded polygon.
    Band(Vec<Point>),
    Dots(Vec<Point>, RGBColor),
    /// Small dots that show through each other.
    Cloud(Vec<Point>, RGBColor),
}

pub(super) struct Chart {
    /// In the page's pixels, at its full width.
    pub(super) size: (u32, u32),
    pub(super) x: Axis,
    pub(super) y: Axis,
    pub(super) marks: Vec<Mark>,
}

impl Chart {
    /// `description` is for those who cannot see the chart.
    pub(super) fn draw(self, description: &str) -> Result<Markup> {
        let mut svg = String::new();
        self.draw_into(&mut svg).map_err(|error| Error::failed(format!("cannot draw a chart: {error}")))?;
        // plotters escapes the text that it draws.
        Ok(html! { div.chart role="img" aria-label=(description) { (PreEscaped(svg)) } })
    }

    fn draw_into(self, svg: &mut String) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
        let Self { size, x, y, marks } = self;
        let area = SVGBackend::with_string(svg, (ZOOM * size.0, ZOOM * size.1)).into_drawing_area();
        let title_room = |axis: &Axis| if axis.title.is_empty() { 0 } else { 20 };
        let mut chart = ChartBuilder::on(&area)
            .margin_top(ZOOM * 8)
            .margin_right(ZOOM * (4 + 3 * x.longest_label()))
            .margin_left(ZOOM * 2)
            .margin_bottom(ZOOM * 2)
            .x_label_area_size(ZOOM * (22 + title_room(&x)))
            .y_label_area_size(ZOOM * (12 + 7 * y.longest_label() + title_room(&y)))
            .build_cartesian_2d(x.clone(), y.clone())?;
        let font = ("sans-serif", f64::from(ZOOM) * 14.5).into_font().color(&INK);
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .bold_line_style(GRID.stroke_width(ZOOM))
            .axis_style(TRANSPARENT)
            .set_all_tick_mark_size(ZOOM * 3)
            .label_style(font.clone())
            .axis_desc_style(font)
            .x_label_formatter(&|at| x.label(*at))
            .y_label_formatter(&|at| y.label(*at))
            .x_desc(x.title.as_str())
            .y_desc(y.title.as_str())
            .draw()?;
        let dots = |points: Vec<Point>, radius: u32, style: ShapeStyle| {
            points.into_iter().map(move |point| Circle::new(point, radius, style))
        };
        for mark in marks {
            match mark {
                Mark::Line(points, colour) => {
                    chart.draw_series([PathElement::new(points, colour.stroke_width(2 * ZOOM))])?
                }
                Mark::Trace(points) => {
                    chart.draw_series([PathElement::new(points, INK.stroke_width(ZOOM))])?
                }
                Mark::Guide(from, to) => {
                    chart.draw_series([PathElement::new(vec![from, to], GREY.stroke_width(ZOOM))])?
                }
                Mark::Band(outline) => chart.draw_series([Polygon::new(outline, BLUE.mix(0.18).filled())])?,
                Mark::Dots(points, colour) => {
                    chart.draw_series(dots(points, 7 * ZOOM / 2, colour.filled()))?
                }
                Mark::Cloud(points, colour) => {
                    chart.draw_series(dots(points, 2 * ZOOM, colour.mix(0.4).filled()))?
                }
            };
        }
        area.present()
    }
}
