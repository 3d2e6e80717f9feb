//! A report as an SVG plot: downtime, on a logarithmic axis, against the size of the cluster.
//!
//! All of its text is our own words and numbers, so none needs escaping.

use super::{
    report::{Report, Row},
    units::{YEAR_SECONDS, count, percent, time},
};

const WIDTH: f64 = 860.0;
const HEIGHT: f64 = 480.0;
/// The edges of the plotting area.
const LEFT: f64 = 105.0;
const RIGHT: f64 = 705.0;
const TOP: f64 = 80.0;
const BOTTOM: f64 = 420.0;
const INK: &str = "#1f2937";
const FAINT: &str = "#6b7280";
const GRID: &str = "#e5e7eb";
const POINT: &str = "#1d4ed8";
const TARGET: &str = "#b45309";
/// Two labels that are nearer than this would overlap.
const LINE_HEIGHT: f64 = 14.0;
/// Less unavailability than this is drawn as this much.
const MOST_NINES: f64 = 12.5;

/// The ranges of the axes. The upright one is in nines: 3 is an unavailability of 0.001.
struct Axes {
    nodes: (usize, usize),
    nines: (f64, f64),
}

fn nines(unavailability: f64) -> f64 {
    (-unavailability.log10()).clamp(0.0, MOST_NINES)
}

fn nines_of(row: &Row) -> f64 {
    nines(row.downtime_seconds_per_year / YEAR_SECONDS)
}

fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' {style}>{words}</text>\n")
}

fn level(y: f64, style: &str) -> String {
    format!("<path d='M{LEFT} {y:.1}H{RIGHT}' {style}/>\n")
}

fn upright_title(x: f64, words: &str) -> String {
    let y = f64::midpoint(TOP, BOTTOM);
    text(x, y, &format!("text-anchor='middle' transform='rotate(-90 {x} {y})'"), words)
}

impl Axes {
    fn around(report: &Report) -> Self {
        let (rows, target) = (&report.alternatives, nines(1.0 - report.target));
        let size = |row: Option<&Row>| row.map_or(1, |row| row.nodes);
        let [least, most] =
            [f64::min, f64::max].map(|of| rows.iter().map(nines_of).fold(target, of));
        Self {
            nodes: (size(rows.first()), size(rows.last())),
            // A margin keeps the points and the target off the edges.
            nines: ((least - 0.1).floor().max(0.0), (most + 0.1).ceil()),
        }
    }

    fn x(&self, nodes: usize) -> f64 {
        let (first, last) = self.nodes;
        let along =
            if first == last { 0.5 } else { (nodes - first) as f64 / (last - first) as f64 };
        LEFT + 30.0 + along * (RIGHT - LEFT - 110.0)
    }

    fn y(&self, nines: f64) -> f64 {
        TOP + (nines - self.nines.0) / (self.nines.1 - self.nines.0) * (BOTTOM - TOP)
    }

    fn draw(&self) -> String {
        let mut svg = String::new();
        let faint = |anchor| format!("fill='{FAINT}' text-anchor='{anchor}'");
        for nines in self.nines.0 as i32..=self.nines.1 as i32 {
            let (y, down) = (self.y(nines.into()), 10_f64.powi(-nines));
            svg += &level(y, &format!("stroke='{GRID}'"));
            svg += &text(LEFT - 8.0, y + 4.0, &faint("end"), &time(down * YEAR_SECONDS));
            svg += &text(RIGHT + 8.0, y + 4.0, &faint("start"), &percent(1.0 - down));
        }
        for nodes in self.nodes.0..=self.nodes.1 {
            svg += &format!("<path d='M{:.1} {BOTTOM}v5' stroke='{FAINT}'/>\n", self.x(nodes));
            svg += &text(self.x(nodes), BOTTOM + 20.0, &faint("middle"), &nodes.to_string());
        }
        svg += &level(BOTTOM, &format!("stroke='{FAINT}'"));
        let middle = f64::midpoint(LEFT, RIGHT);
        svg += &text(middle, BOTTOM + 44.0, "text-anchor='middle'", "Nodes in the cluster");
        svg += &upright_title(22.0, "Downtime a year (logarithmic)");
        svg + &upright_title(WIDTH - 12.0, "Availability")
    }
}

fn points(report: &Report, axes: &Axes) -> String {
    let mut svg = String::new();
    for same_size in report.alternatives.chunk_by(|a, b| a.nodes == b.nodes) {
        let mut rows: Vec<&Row> = same_size.iter().collect();
        rows.sort_by(|a, b| nines_of(a).total_cmp(&nines_of(b)));
        let mut label_y = f64::MIN;
        for row in rows {
            let (x, y, is_plan) =
                (axes.x(row.nodes), axes.y(nines_of(row)), report.plan == Some(*row));
            let fill = if row.meets_target { POINT } else { "white" };
            let circle = |radius, fill| {
                format!(
                    "<circle cx='{x:.1}' cy='{y:.1}' r='{radius}' fill='{fill}' stroke='{POINT}' stroke-width='1.5'/>\n"
                )
            };
            svg += &circle(4.5, fill);
            svg.extend(is_plan.then(|| circle(9.0, "none")));
            label_y = (y + 4.0).max(label_y + LINE_HEIGHT);
            let weight = if is_plan { "bold" } else { "normal" };
            // A white edge keeps a label readable where it crosses a line.
            let style = format!(
                "font-weight='{weight}' stroke='white' stroke-width='4' paint-order='stroke'"
            );
            let copies = row.service.map(|service| count(service.copies, "copy", "copies"));
            svg.extend(copies.map(|copies| text(x + 14.0, label_y, &style, &copies)));
        }
    }
    svg
}

pub(super) fn draw(report: &Report) -> String {
    let (axes, goal) = (Axes::around(report), report.goal());
    let title = report.plan.map_or_else(
        || format!("No cluster meets {goal}"),
        |plan| format!("For {goal}, run {}", plan.size()),
    );
    let key = "Lower is better. Hollow points miss the target, and a ring marks the plan.";
    let target_y = axes.y(nines(1.0 - report.target));
    [
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{HEIGHT}' \
             viewBox='0 0 {WIDTH} {HEIGHT}' role='img' font-family='sans-serif' font-size='13' \
             fill='{INK}'>\n<title>{title}</title>\n<rect width='100%' height='100%' fill='white'/>\n"
        ),
        text(LEFT, 32.0, "font-size='18' font-weight='bold'", &title),
        text(LEFT, 54.0, &format!("fill='{FAINT}'"), key),
        axes.draw(),
        level(target_y, &format!("stroke='{TARGET}' stroke-width='1.5' stroke-dasharray='6 4'")),
        text(RIGHT, target_y - 6.0, &format!("fill='{TARGET}' text-anchor='end'"), "target"),
        points(report, &axes),
        "</svg>\n".into(),
    ]
    .concat()
}
