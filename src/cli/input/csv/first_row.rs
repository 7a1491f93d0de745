//! Checks that a table really starts at its first row. A row that the rest contradict is refused.
//! One that is only doubtful gets a warning, because an odd row must not stop a whole file.

use super::{
    columns::count_fields,
    rows::{Row, is_blank},
    sample::Sample,
};

const DELETE_TITLE: &str = "if it is a title, delete the lines above the header";

/// Refuses text in a format that has a flag of its own.
pub fn check_format(start: &[u8], line: u64) -> Result<(), String> {
    let first_line = start
        .split(|&byte| byte == b'\n')
        .next()
        .unwrap_or_default();
    if first_line.contains(&0) {
        Err(format!(
            "line {line} contains a NUL byte: if NULs separate the items, pass --null (-0) in place of --csv"
        ))
    } else if first_line.starts_with(b"{\"") || first_line.starts_with(b"[{") {
        Err(format!(
            "line {line} looks like JSON: pass --json in place of --csv"
        ))
    } else {
        Ok(())
    }
}

/// Refuses a table whose rows have another width than its first. `samples` includes `chosen`.
pub fn check_width(chosen: &Sample, samples: &[Sample]) -> Result<(), String> {
    let first_match = chosen.first_match().filter(|_| chosen.width() > 1);
    if first_match == Some(0) {
        // These may be a few bad rows, unless an empty one sets them apart as the real table.
        let table = chosen.change_of_width().filter(|row| row.follows_empty_row);
        return table.map_or(Ok(()), |row| Err(other_width(chosen, row)));
    }
    // A title need not contain the table's delimiter, and rows may match it by their decimal commas.
    let matched_on = first_match.map_or(u64::MAX, |index| chosen.rest[index].line);
    let widest = (samples.iter())
        .filter_map(|sample| Some((sample, sample.change_of_width()?)))
        .filter(|(_, row)| row.line < matched_on)
        .max_by_key(|(_, row)| row.fields.len());
    widest.map_or(Ok(()), |(sample, row)| Err(other_width(sample, row)))
}

fn other_width(sample: &Sample, row: &Row) -> String {
    let (first, line) = (sample.first.line, row.line);
    if matches!(row.fields.get(sample.width()..), Some([extra]) if is_blank(extra)) {
        return format!(
            "the rows from line {line} on end with a separator that line {first} lacks: add one there too"
        );
    }
    format!(
        "line {first} has {}, but the rows from line {line} on have {}: {DELETE_TITLE}; if {} is not \
         the separator, pass --delimiter; if fields contain it, put them in quotes",
        count_fields(sample.width()),
        row.fields.len(),
        sample.dialect.delimiter_name(),
    )
}

/// Refuses a header that lacks a column's name.
pub fn check_names(sample: &Sample) -> Result<(), String> {
    sample.unnamed_column().map_or(Ok(()), |(column, row)| {
        Err(format!(
            "line {} has no name for column {}, which line {} fills: {DELETE_TITLE}; otherwise name \
             the column, or pass --no-header",
            sample.first.line,
            column + 1,
            row.line
        ))
    })
}

/// Returns a warning if the first row can be a header, but may well be something else.
pub fn warning(sample: &Sample) -> Option<String> {
    let (names, line) = (&sample.first.fields, sample.first.line);
    let is_set_apart = matches!(&sample.rest[..], [second, third, ..]
        if second.follows_empty_row && !third.follows_empty_row);
    let is_centered = matches!((&names[..], sample.rest.first()), ([left, _], Some(second))
        if is_blank(left) && !is_blank(&second.fields[0]) && !is_data(&second.fields[0]));
    let concern = if matches!(&names[..], [only] if only.contains(&b'|')) {
        "has one column: if | separates them, pass --delimiter '|'"
    } else if is_set_apart || is_centered || sample.change_of_width().is_some() {
        "may be a title: if it is, delete the lines above the real header"
    } else if names.iter().any(|name| is_data(name)) {
        "looks like data: if it is, pass --no-header"
    } else {
        return None;
    };
    Some(format!("line {line} is taken as the header, but {concern}"))
}

/// Returns whether a field is a number, a date, a URL or an e-mail address, as few names are.
fn is_data(field: &[u8]) -> bool {
    let text = String::from_utf8_lossy(field);
    let text = text.trim();
    let is_number = text.starts_with(|c: char| c.is_ascii_digit())
        && (text.chars()).all(|c| c.is_ascii_digit() || "-.,/:".contains(c));
    is_number || text.contains("://") || (text.contains('@') && text.contains('.'))
}
