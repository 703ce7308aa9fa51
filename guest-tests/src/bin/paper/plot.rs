//! A figure's runs, as a table and as a plot of their medians with the least and the most.

use std::fmt::Write;
use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use tcps_guest_tests::spread;

use crate::server::{Busy, VARIANTS};

/// By variant, and told apart with any colour vision.
const COLOURS: [RGBColor; 5] = [
    RGBColor(110, 110, 110),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 90, 160),
    RGBColor(0, 158, 115),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Lines,
    Bars,
}

struct Run {
    variant: &'static str,
    point: String,
    value: f64,
    busy: Option<Busy>,
}

pub struct Figure {
    title: &'static str,
    axes: [&'static str; 2],
    kind: Kind,
    runs: Vec<Run>,
}

impl Figure {
    pub fn new(title: &'static str, across: &'static str, up: &'static str, kind: Kind) -> Self {
        Self { title, axes: [across, up], kind, runs: Vec::new() }
    }

    pub fn add(&mut self, variant: &'static str, point: &str, value: f64, busy: Option<Busy>) {
        self.runs.push(Run { variant, point: point.to_owned(), value, busy });
    }

    /// Adds the endings `.csv` and `.svg`.
    pub fn write(&self, path: &Path) -> Result<()> {
        let mut text = String::from(
            "variant,point,runs,least,median,most,guest_cpu_percent,client_core_percent\n",
        );
        for (variant, point) in VARIANTS
            .into_iter()
            .flat_map(|variant| self.points().into_iter().map(move |point| (variant, point)))
        {
            let Some([least, median, most]) = self.spread(variant, point, |run| Some(run.value))
            else {
                continue;
            };
            let busy = |part: fn(&Busy) -> f64| {
                self.spread(variant, point, |run| run.busy.as_ref().map(part))
                    .map_or(String::new(), |busy| format!("{:.0}", busy[1]))
            };
            let runs = self
                .runs
                .iter()
                .filter(|run| (run.variant, &*run.point) == (variant, point))
                .count();
            writeln!(
                text,
                "{variant},{point},{runs},{least:.1},{median:.1},{most:.1},{},{}",
                busy(|busy| busy.guest),
                busy(|busy| busy.others)
            )?;
        }
        std::fs::write(path.with_extension("csv"), text)?;
        self.draw(&path.with_extension("svg"))
    }

    fn points(&self) -> Vec<&str> {
        let mut points = Vec::new();
        for run in &self.runs {
            if !points.contains(&&*run.point) {
                points.push(&run.point);
            }
        }
        points
    }

    fn spread(
        &self,
        variant: &str,
        point: &str,
        part: impl Fn(&Run) -> Option<f64>,
    ) -> Option<[f64; 3]> {
        let values: Vec<_> = self
            .runs
            .iter()
            .filter(|run| (run.variant, &*run.point) == (variant, point))
            .filter_map(part)
            .collect();
        (!values.is_empty()).then(|| spread(values.into_iter()))
    }

    /// The points are evenly spaced, whatever their values.
    fn draw(&self, path: &Path) -> Result<()> {
        let (area, points) = (SVGBackend::new(path, (720, 400)).into_drawing_area(), self.points());
        area.fill(&WHITE)?;
        let top = 1.3 * self.runs.iter().map(|run| run.value).fold(1.0, f64::max);
        let mut chart = ChartBuilder::on(&area)
            .caption(self.title, ("sans-serif", 20))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(64)
            .build_cartesian_2d(-0.5..points.len() as f64 - 0.5, 0.0..top)?;
        let name = |&at: &f64| {
            points
                .get(at as usize)
                .filter(|_| at >= 0.0 && at.fract() == 0.0)
                .map_or(String::new(), |&point| point.into())
        };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .x_labels(2 * points.len() + 1)
            .x_label_formatter(&name)
            .y_label_formatter(&|value| format!("{value:.0}"))
            .label_style(("sans-serif", 15))
            .x_desc(self.axes[0])
            .y_desc(self.axes[1])
            .draw()?;
        for (place, (variant, colour)) in VARIANTS.into_iter().zip(COLOURS).enumerate() {
            let shift = (place as f64 - 2.0) * if self.kind == Kind::Bars { 0.17 } else { 0.02 };
            let value = |(at, point): (usize, &&str)| {
                Some((at as f64 + shift, self.spread(variant, point, |run| Some(run.value))?))
            };
            let values: Vec<_> = points.iter().enumerate().filter_map(value).collect();
            if values.is_empty() {
                continue;
            }
            let series = match self.kind {
                Kind::Lines => chart.draw_series(LineSeries::new(
                    values.iter().map(|&(at, all)| (at, all[1])),
                    colour.stroke_width(3),
                ))?,
                Kind::Bars => chart.draw_series(values.iter().map(|&(at, all)| {
                    Rectangle::new([(at - 0.08, 0.0), (at + 0.08, all[1])], colour.filled())
                }))?,
            };
            series.label(variant).legend(move |(x, y)| {
                Rectangle::new([(x, y - 4), (x + 16, y + 4)], colour.filled())
            });
            let whisker = if self.kind == Kind::Bars { BLACK } else { colour };
            chart.draw_series(
                values
                    .iter()
                    .map(|&(at, all)| PathElement::new([(at, all[0]), (at, all[2])], whisker)),
            )?;
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperRight)
            .label_font(("sans-serif", 15))
            .draw()?;
        Ok(area.present()?)
    }
}
