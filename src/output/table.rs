//! Aligned columns that can be printed a page at a time.

use std::fmt::{Display, Write as _};

use anstyle::Style;

use super::{HEADING, printable};

pub struct Cell {
    text: String,
    style: Style,
}

impl Cell {
    pub fn styled(style: Style, text: impl Display) -> Self {
        Self {
            text: printable(&text.to_string()).into_owned(),
            style,
        }
    }

    /// The same cell with more text.
    pub fn and(self, more: impl Display) -> Self {
        Self::styled(self.style, format_args!("{}{more}", self.text))
    }

    /// A value that may be absent, shown as a dash so that `awk` still counts the column.
    pub fn optional(value: Option<impl Display>) -> Self {
        value.map_or_else(|| "-".into(), Self::from)
    }
}

impl<T: Display> From<T> for Cell {
    fn from(text: T) -> Self {
        Self::styled(Style::new(), text)
    }
}

pub struct Table<const COLUMNS: usize> {
    widths: [usize; COLUMNS],
    right_aligned: [bool; COLUMNS],
    rows: Vec<[Cell; COLUMNS]>,
    hidden: [bool; COLUMNS],
}

impl<const COLUMNS: usize> Table<COLUMNS> {
    /// A heading that starts with `>` heads a column of numbers, which is aligned to the right.
    pub fn new(headings: [&str; COLUMNS]) -> Self {
        let mut table = Self {
            right_aligned: headings.map(|heading| heading.starts_with('>')),
            ..Self::without_headings()
        };
        table.row(headings.map(|heading| Cell::styled(HEADING, heading.trim_start_matches('>'))));
        table
    }

    pub fn without_headings() -> Self {
        Self {
            widths: [0; COLUMNS],
            right_aligned: [false; COLUMNS],
            rows: Vec::new(),
            hidden: [false; COLUMNS],
        }
    }

    /// Leaves the column with this heading out unless it is `wanted`.
    pub fn showing(mut self, heading: &str, wanted: bool) -> Self {
        let headings = self.rows.first().into_iter().flatten();
        for (hidden, cell) in self.hidden.iter_mut().zip(headings) {
            *hidden |= cell.text == heading && !wanted;
        }
        self
    }

    pub fn row(&mut self, cells: [Cell; COLUMNS]) {
        for (width, cell) in self.widths.iter_mut().zip(&cells) {
            *width = cell.text.chars().count().max(*width);
        }
        self.rows.push(cells);
    }

    /// Takes the rows added so far as text. Columns only ever grow, so later pages line up.
    pub fn take(&mut self) -> String {
        let mut page = String::new();
        for cells in self.rows.drain(..) {
            let mut gap = 0;
            for (column, Cell { text, style }) in cells.iter().enumerate() {
                if self.hidden[column] {
                    continue;
                }
                let slack = self.widths[column] - text.chars().count();
                let before = if self.right_aligned[column] { slack } else { 0 };
                gap += before;
                if !text.is_empty() {
                    let _ = write!(page, "{:gap$}{style}{text}{style:#}", "");
                    gap = 0;
                }
                gap += slack - before + 2;
            }
            page.push('\n');
        }
        page
    }
}

#[cfg(test)]
mod tests {
    use anstream::adapter::strip_str;

    use super::*;

    #[test]
    fn columns_line_up_across_pages_and_names_stay_text() {
        let mut table = Table::new(["NAME", ">COUNT", "NOTE"]);
        table.row(["ethernet0".into(), 7.into(), "".into()]);
        assert_eq!(
            strip_str(&table.take()).to_string(),
            "NAME       COUNT  NOTE\nethernet0      7\n"
        );
        table.row(["a\nb".into(), Cell::optional(None::<u8>), "x".into()]);
        assert_eq!(table.take(), "a\\nb           -  x\n");
    }
}
