//! Works out a table's delimiter and header from its first rows, or says why they are ambiguous.

use super::{
    columns::Columns,
    first_row,
    preamble::Preamble,
    rows::{Dialect, Position},
    sample::Sample,
};
use crate::wire::sizes::MAX_PAYLOAD_BYTES;

/// The comma comes first, because it is the delimiter of a table with one column.
const DELIMITERS: [u8; 3] = *b",;\t";

#[derive(Clone, Copy)]
pub struct CsvOptions {
    pub delimiter: Option<u8>,
    pub has_header: bool,
}

pub struct Layout {
    pub dialect: Dialect,
    pub columns: Columns,
    pub first_record: Position,
    pub warning: Option<String>,
}

impl Layout {
    /// Returns `None` if more text is needed. A plain table needs only its first record, so that a
    /// slow pipe is not delayed. One that looks wrong is refused only on a full sample.
    pub fn detect(
        text: &[u8],
        is_complete: bool,
        options: CsvOptions,
        encoding: &str,
    ) -> Result<Option<Self>, String> {
        let Some(preamble) = Preamble::read(text, is_complete) else {
            return Ok(None);
        };
        let start = preamble.table_start;
        first_row::check_format(start.rest(text), start.line())?;
        let known = (options.delimiter.or(preamble.delimiter)).map(|known| vec![known]);
        let (mut samples, mut error) = (Vec::new(), None);
        for delimiter in known.unwrap_or(DELIMITERS.into()) {
            match Sample::read(text, start, delimiter, is_complete) {
                Ok(Some(sample)) => samples.push(sample),
                Ok(None) => return Ok(None),
                Err(why) => error = Some(why),
            }
        }
        // Quotes look wrong under the wrong delimiter, so that is an error only if none other fits.
        let is_one_column = samples.iter().all(|sample| sample.width() == 1);
        if let Some(error) = error.filter(|_| is_one_column) {
            return Err(error);
        }

        let has_seen_enough =
            samples.iter().any(|sample| sample.is_full) || text.len() > MAX_PAYLOAD_BYTES;
        let chosen = choose(&samples, options.has_header);
        let is_plain = chosen.as_ref().is_ok_and(|chosen| {
            let is_uniform = |sample: &Sample| sample.matching_rows() == sample.rest.len();
            (chosen.matching_rows() > 0 || !options.has_header)
                && (!is_one_column || samples.iter().all(is_uniform))
        });
        if !is_plain && !has_seen_enough {
            return Ok(None);
        }
        let sample = chosen?;
        Ok(Some(match options.has_header {
            true => Self {
                dialect: sample.dialect,
                columns: Columns::named(&sample.first, sample.rest.first(), encoding)?,
                first_record: sample.after_first,
                warning: first_row::warning(sample),
            },
            false => Self {
                dialect: sample.dialect,
                columns: Columns::Unnamed(sample.width()),
                first_record: start,
                warning: None,
            },
        }))
    }
}

/// Picks the delimiter that splits the first row, and splits the most other rows alike.
fn choose(samples: &[Sample], has_header: bool) -> Result<&Sample, String> {
    let splitting = || samples.iter().filter(|sample| sample.width() > 1);
    let most = splitting().map(Sample::matching_rows).max();
    let mut best = splitting().filter(|sample| Some(sample.matching_rows()) == most);
    let (chosen, rival) = (best.next().unwrap_or(&samples[0]), best.next());
    first_row::check_width(chosen, samples)?;
    if let Some(rival) = rival.filter(|rival| !has_header || !rival.rest.is_empty()) {
        return Err(format!(
            "its separator could be {} or {}: name it with --delimiter",
            chosen.dialect.delimiter_name(),
            rival.dialect.delimiter_name()
        ));
    }
    if has_header {
        first_row::check_names(chosen)?;
    }
    Ok(chosen)
}
