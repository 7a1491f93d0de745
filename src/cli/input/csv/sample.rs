//! The first rows of a table, as they read with one delimiter.

use super::rows::{BAD_QUOTE, Dialect, Next, Position, Row, RowParser, is_blank};

/// This many rows after the first are enough to see past a title and a few lines of notes.
const MAX_ROWS: usize = 32;

pub struct Sample {
    pub dialect: Dialect,
    pub first: Row,
    pub after_first: Position,
    /// The rows after the first, without those that have a stray quote.
    pub rest: Vec<Row>,
    /// Whether more text would add no rows.
    pub is_full: bool,
}

impl Sample {
    /// Returns `None` until the first row is complete, and an error if that row cannot be read.
    pub fn read(
        text: &[u8],
        mut position: Position,
        delimiter: u8,
        is_complete: bool,
    ) -> Result<Option<Self>, String> {
        let mut dialect = Dialect {
            delimiter,
            skips_spaces: delimiter != b' ',
        };
        let first = match RowParser::new(dialect).next(text, &mut position, is_complete) {
            Next::Row(row) => row,
            Next::BadQuote { line } => return Err(format!("line {line} {BAD_QUOTE}")),
            Next::Unreadable(why) => return Err(why),
            Next::Needs(_) => return Ok(None),
        };
        // Spaces are data, unless the first row has them after every delimiter.
        dialect.skips_spaces = first.is_padded && first.fields.len() > 1;
        let mut sample = Self {
            dialect,
            first,
            after_first: position,
            rest: Vec::new(),
            is_full: true,
        };
        let mut parser = RowParser::new(dialect);
        for _ in 0..MAX_ROWS {
            match parser.next(text, &mut position, is_complete) {
                Next::Row(row) => sample.rest.push(row),
                Next::BadQuote { .. } => {}
                Next::Needs(_) | Next::Unreadable(_) => {
                    sample.is_full = is_complete;
                    break;
                }
            }
        }
        Ok(Some(sample))
    }

    pub fn width(&self) -> usize {
        self.first.fields.len()
    }

    /// Returns how many of the later rows have as many fields as the first.
    pub fn matching_rows(&self) -> usize {
        self.rest.iter().filter(|row| self.matches(row)).count()
    }

    /// Returns the position in `rest` of the first such row.
    pub fn first_match(&self) -> Option<usize> {
        self.rest.iter().position(|row| self.matches(row))
    }

    /// Returns the row from which on the table has another width than its first row, as it does
    /// under a title. A few odd rows do not count.
    pub fn change_of_width(&self) -> Option<&Row> {
        let last_match = self.rest.iter().rposition(|row| self.matches(row));
        // A line of one field can also be a note below the table.
        let notes_end = last_match.filter(|_| self.width() > 1);
        let later = &self.rest[notes_end.map_or(0, |index| index + 1)..];
        let alike = |row: &Row| {
            let same_width = |other: &&Row| other.fields.len() == row.fields.len();
            later.iter().filter(same_width).count()
        };
        let start = later.iter().rev().max_by_key(|row| alike(row))?;
        // Notes above a table may have a few fields each, but fewer than the table.
        let may_follow_notes = start.fields.len() > self.width() || last_match.is_none();
        (may_follow_notes && alike(start) > self.matching_rows().max(1)).then_some(start)
    }

    /// Returns a column that is blank in the first row and filled in most others, and the first row
    /// that fills it. A spreadsheet pads a title with blank fields. The first column does not
    /// count, because pandas and R leave their row labels unnamed.
    pub fn unnamed_column(&self) -> Option<(usize, &Row)> {
        let mut blank = (1..self.width()).filter(|&column| is_blank(&self.first.fields[column]));
        blank.find_map(|column| {
            let fills = |row: &&Row| row.fields.get(column).is_some_and(|field| !is_blank(field));
            let mut rows = self.rest.iter().filter(fills);
            let first = rows.next()?;
            (2 * (rows.count() + 1) > self.rest.len()).then_some((column, first))
        })
    }

    /// A row may leave out the blank fields at the end of the first.
    fn matches(&self, row: &Row) -> bool {
        let last_filled = self.first.fields.iter().rposition(|field| !is_blank(field));
        (last_filled.map_or(0, |index| index + 1)..=self.width()).contains(&row.fields.len())
    }
}
