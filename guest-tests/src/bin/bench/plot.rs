//! The ratios to peers that have a target, as bars.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::table::{Row, Target};

const MET: RGBColor = RGBColor(0, 90, 160);
const MISSED: RGBColor = RGBColor(230, 159, 0);
const LABELS: u32 = 470;

/// Returns false if no row has both a peer and a target.
pub fn draw(rows: &[Row], path: &Path) -> Result<bool> {
    // Each is turned so that more is better.
    let bar = |row: &Row| {
        let (values, goal) = match row.target? {
            Target::AtLeast(least) => (row.result, least),
            Target::Under(limit) => (row.result.map(f64::recip), limit.recip()),
            Target::Between(..) => return None,
        };
        Some((format!("{}, against {}", row.work, row.peer?.name()), values, goal))
    };
    let bars: Vec<_> = rows.iter().rev().filter_map(bar).collect();
    let Some(widest) = bars.iter().map(|bar| bar.1[1].max(bar.2)).reduce(f64::max) else {
        return Ok(false);
    };
    let area = SVGBackend::new(path, (940, 80 + 26 * bars.len() as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(12)
        .margin_left(LABELS)
        .x_label_area_size(44)
        .build_cartesian_2d(
            (0.25..1.5 * widest).log_scale().base(2.0),
            -0.5..bars.len() as f64 - 0.5,
        )?;
    chart
        .configure_mesh()
        .disable_y_mesh()
        .max_light_lines(0)
        .x_label_formatter(&|ratio| format!("{ratio}×"))
        .label_style(("sans-serif", 15))
        .x_desc("how many times better tcps is; a red mark is the target")
        .draw()?;
    let style = TextStyle::from(("sans-serif", 15)).pos(Pos::new(HPos::Right, VPos::Center));
    for (at, (label, [first, median, last], goal)) in (0..).map(f64::from).zip(bars) {
        let colour = if median >= goal { MET } else { MISSED };
        chart.draw_series([Rectangle::new(
            [(1.0, at - 0.3), (median, at + 0.3)],
            colour.filled(),
        )])?;
        chart.draw_series([
            PathElement::new([(first, at), (last, at)], BLACK.stroke_width(1)),
            PathElement::new([(goal, at - 0.45), (goal, at + 0.45)], RED.stroke_width(2)),
        ])?;
        area.draw_text(&label, &style, (LABELS as i32 - 8, chart.backend_coord(&(1.0, at)).1))?;
    }
    area.present()?;
    Ok(true)
}
