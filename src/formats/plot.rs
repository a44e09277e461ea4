//! Line plots as SVG.

pub struct Panel<'a> {
    pub x_label: &'a str,
    pub y_label: &'a str,
    /// `[x, y]` points, a line for each name of the legend. `x` starts at zero.
    pub lines: Vec<Vec<[f64; 2]>>,
}

const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000"];
const DASHES: [&str; 3] = ["none", "7 3", "2 3"];
/// A panel's plotting area, and the room around it.
const WIDTH: f64 = 400.0;
const HEIGHT: f64 = 300.0;
const MARGIN: f64 = 70.0;

fn stroke(line: usize) -> String {
    format!(
        r#"fill="none" stroke-width="2" stroke="{}" stroke-dasharray="{}""#,
        COLOURS[line % COLOURS.len()],
        DASHES[line / COLOURS.len() % DASHES.len()]
    )
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    let content: String = content.chars().filter(|c| !c.is_control()).collect();
    format!(
        "<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{}</text>\n",
        content.replace('&', "&amp;").replace('<', "&lt;")
    )
}

/// Round numbers from `low` to `high`, about five of them.
fn ticks(low: f64, high: f64, least_step: f64) -> impl Iterator<Item = f64> {
    let power = 10f64.powf(((high - low) / 6.0).log10().floor());
    let step = [1.0, 2.0, 5.0, 10.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|step| 6.0 * step >= high - low)
        .unwrap_or(power)
        .max(least_step);
    (0..8).map(move |i| ((low / step).ceil() + f64::from(i)) * step).filter(move |&tick| tick <= high)
}

impl Panel<'_> {
    fn draw(&self) -> String {
        let logarithms = |line: &Vec<[f64; 2]>| {
            line.iter().map(|[x, y]| [*x, y.log10()]).filter(|point| point[1].is_finite()).collect::<Vec<_>>()
        };
        let lines: Vec<_> = self.lines.iter().map(logarithms).collect();
        let extreme = |axis: usize, pick: fn(f64, f64) -> f64| {
            lines.iter().flatten().map(|point| point[axis]).reduce(pick).unwrap_or(0.0)
        };
        let right = Some(extreme(0, f64::max)).filter(|&right| right > 0.0).unwrap_or(1.0);
        let (bottom, top) = (extreme(1, f64::min) - 0.02, extreme(1, f64::max) + 0.02);
        let (x_of, y_of) = (|x: f64| WIDTH * x / right, |y: f64| HEIGHT * (top - y) / (top - bottom));
        let rule = |[x1, y1, x2, y2]: [f64; 4]| {
            format!("<path d=\"M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}\" stroke=\"#ddd\"/>\n")
        };

        let mut svg = String::new();
        for x in ticks(0.0, right, 0.0) {
            svg += &(rule([x_of(x), 0.0, x_of(x), HEIGHT])
                + &text(x_of(x), HEIGHT + 16.0, "middle", &(x as f32).to_string()));
        }
        let decades: Vec<f64> = ticks(bottom, top, 1.0).map(|exponent| 10f64.powf(exponent)).collect();
        for y in if decades.len() > 1 {
            decades
        } else {
            ticks(10f64.powf(bottom), 10f64.powf(top), 0.0).collect()
        } {
            let (at, label) = (
                y_of(y.log10()),
                if (1e-3..1e6).contains(&y) { (y as f32).to_string() } else { format!("{:e}", y as f32) },
            );
            svg += &(rule([0.0, at, WIDTH, at]) + &text(-6.0, at + 4.0, "end", &label));
        }
        svg += &format!("<rect width=\"{WIDTH}\" height=\"{HEIGHT}\" fill=\"none\" stroke=\"#555\"/>\n");
        for (i, line) in lines.iter().enumerate() {
            let points: Vec<String> =
                line.iter().map(|&[x, y]| format!("{:.1},{:.1}", x_of(x), y_of(y))).collect();
            svg += &format!("<polyline points=\"{}\" {}/>\n", points.join(" "), stroke(i));
        }
        svg + &text(WIDTH / 2.0, HEIGHT + 34.0, "middle", self.x_label)
            + &text(0.0, -8.0, "start", self.y_label)
    }
}

/// Panels side by side, with a logarithmic vertical axis, above one legend.
pub fn logarithmic(panels: &[Panel], names: &[&str]) -> String {
    let legend = HEIGHT + MARGIN + 16.0;
    let (width, height) = (panels.len() as f64 * (WIDTH + MARGIN) + 30.0, legend + 18.0 * names.len() as f64);
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="12">"#
    );
    svg += "\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n";
    for (i, panel) in panels.iter().enumerate() {
        svg += &format!(
            "<g transform=\"translate({},28)\">\n{}</g>\n",
            MARGIN + i as f64 * (WIDTH + MARGIN),
            panel.draw()
        );
    }
    for (i, name) in names.iter().enumerate() {
        let y = legend + 18.0 * i as f64;
        svg += &format!(
            "<path d=\"M{MARGIN} {}h30\" {}/>\n{}",
            y - 4.0,
            stroke(i),
            text(MARGIN + 38.0, y, "start", name)
        );
    }
    svg + "</svg>\n"
}
