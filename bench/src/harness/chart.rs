//! Draws a table as groups of horizontal bars.

use super::table::{Table, rounded};

const WIDTH: f64 = 820.0;
const MARGIN: f64 = 16.0;
/// A generous mean for the font's glyphs.
const GLYPH: f64 = 7.0;
const BAR: f64 = 15.0;
const LINE: f64 = 22.0;
/// Okabe and Ito's colours, which the colour-blind can tell apart.
const COLOURS: [&str; 7] = [
    "#d55e00", "#e69f00", "#0072b2", "#56b4e9", "#009e73", "#cc79a7", "#999999",
];

pub fn draw(table: &Table) -> String {
    let title = format!("{}, {}", table.title, table.unit);
    let mut body = text(MARGIN, 26.0, r#"font-size="15" font-weight="bold""#, &title);
    let (mut x, mut y) = (MARGIN, 40.0);
    for (name, colour) in table.columns.iter().zip(COLOURS.iter().cycle()) {
        let width = 28.0 + text_width(name);
        if x + width > WIDTH {
            (x, y) = (MARGIN, y + LINE);
        }
        body += &bar(x, y, 12.0, colour);
        body += &text(x + 16.0, y + 11.0, "", name);
        x += width;
    }
    y += LINE + 8.0;

    let labels = table.rows.iter().map(|row| text_width(&row.case));
    let left = MARGIN + labels.fold(0.0, f64::max);
    let figures = table
        .rows
        .iter()
        .flat_map(|row| row.figures.iter().flatten());
    let largest = figures.fold(f64::MIN_POSITIVE, |most, figure| most.max(figure.high));
    let length = |value: f64| value / largest * (WIDTH - left - 60.0);
    for row in &table.rows {
        body += &text(left - 8.0, y + 11.0, r#"text-anchor="end""#, &row.case);
        for (figure, colour) in row.figures.iter().zip(COLOURS.iter().cycle()) {
            let Some(figure) = figure else { continue };
            let (low, high) = (left + length(figure.low), left + length(figure.high));
            body += &bar(left, y, length(figure.median), colour);
            body += &format!(
                "<path d=\"M{low:.1} {}H{high:.1}\" stroke=\"#222\"/>\n",
                y + 6.5
            );
            body += &text(high + 5.0, y + 11.0, "", &rounded(figure.median));
            y += BAR;
        }
        y += 10.0;
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {y}\" width=\"{WIDTH}\" \
         font-family=\"sans-serif\" font-size=\"12\" fill=\"#222\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
    )
}

fn text_width(text: &str) -> f64 {
    GLYPH * text.chars().count() as f64
}

fn bar(x: f64, y: f64, width: f64, colour: &str) -> String {
    format!("<rect x=\"{x}\" y=\"{y}\" width=\"{width:.1}\" height=\"13\" fill=\"{colour}\"/>\n")
}

fn text(x: f64, y: f64, attributes: &str, markdown: &str) -> String {
    let plain = markdown
        .replace('`', "")
        .replace('&', "&amp;")
        .replace('<', "&lt;");
    format!("<text x=\"{x:.1}\" y=\"{y}\" {attributes}>{plain}</text>\n")
}
