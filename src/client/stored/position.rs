//! A reader's place among a job's results, and its text.
//!
//! The server's cursors lie between batches, but a caller can stop after any result. So a position
//! also counts the results taken since the server's cursor, and the next call skips them.

use std::fmt;

use crate::proto::{ItemResult, item_result::Outcome};

#[derive(Debug, Default)]
pub struct Position {
    cursor: String,
    taken: Count,
    /// What the current call has repeated, for as long as that is less than what was taken.
    repeated: Option<Count>,
}

/// A number of results, in a form that stays true when `retry_failed` drops every failure.
#[derive(Debug, Clone, Default, PartialEq)]
struct Count {
    successes: u64,
    /// The failures after the last success.
    failures: u64,
    /// The index and duration of the first of those, which show whether they are still there.
    first_failure: String,
}

impl Position {
    /// Text of any other form than `Display` writes is left for the server to check.
    pub fn parse(text: String) -> Self {
        let within_batch = || {
            let mut fields = text.rsplitn(4, '~');
            let taken = Count {
                first_failure: fields.next()?.into(),
                failures: fields.next()?.parse().ok()?,
                successes: fields.next()?.parse().ok()?,
            };
            Some((fields.next()?.to_owned(), taken))
        };
        let (cursor, taken) = within_batch().unwrap_or((text, Count::default()));
        Self {
            cursor,
            taken,
            repeated: None,
        }
    }

    /// Returns the cursor to send on a new call.
    pub fn start_call(&mut self) -> String {
        self.repeated = Some(Count::default()).filter(|nothing| *nothing != self.taken);
        self.cursor.clone()
    }

    /// Returns whether the call's next result was taken before the call started.
    pub fn skip(&mut self, result: &ItemResult) -> bool {
        let Some(before) = self.repeated.take() else {
            return false;
        };
        let mut after = before.clone();
        after.add(result);
        let is_repeat = before.successes < self.taken.successes
            || (after.failures > 0 && after.first_failure == self.taken.first_failure);
        if !is_repeat {
            // The last failures that were taken have been dropped since.
            self.taken = before;
        } else if after != self.taken {
            self.repeated = Some(after);
        }
        is_repeat
    }

    pub fn take(&mut self, result: &ItemResult) {
        self.taken.add(result);
    }

    /// Moves to the cursor after a batch, unless results beyond it were taken on an earlier call.
    pub fn end_batch(&mut self, cursor: String) {
        if self.repeated.is_none() {
            (self.cursor, self.taken) = (cursor, Count::default());
        }
    }
}

/// The Node package writes the same text, so a cursor can be passed between the clients.
impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Count {
            successes,
            failures,
            first_failure,
        } = &self.taken;
        match (successes, failures) {
            (0, 0) => f.write_str(&self.cursor),
            _ => write!(f, "{}~{successes}~{failures}~{first_failure}", self.cursor),
        }
    }
}

impl Count {
    fn add(&mut self, result: &ItemResult) {
        if !matches!(result.outcome, Some(Outcome::Error(_))) {
            self.successes += 1;
            self.failures = 0;
            return self.first_failure.clear();
        }
        if self.failures == 0 {
            let duration = result.duration.unwrap_or_default();
            let millis = duration.seconds as f64 * 1e3 + f64::from(duration.nanos) / 1e6;
            self.first_failure = format!("{}-{millis}", result.index());
        }
        self.failures += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An upper-case letter is a failure, and a letter's code is its index.
    fn result(letter: char) -> ItemResult {
        ItemResult {
            index: Some(letter.into()),
            outcome: (letter.is_uppercase()).then(|| Outcome::Error(Default::default())),
            ..Default::default()
        }
    }

    /// Takes up to `most` new results from a batch. Returns them, and the cursor after them.
    fn read(cursor: &str, batch: &str, most: usize) -> (String, String) {
        let mut position = Position::parse(cursor.into());
        assert_eq!(position.start_call(), "start");
        position.end_batch("start".into());
        let new = batch.chars().filter(|&it| !position.skip(&result(it)));
        let new: String = new.take(most).collect();
        new.chars().for_each(|it| position.take(&result(it)));
        (new, position.to_string())
    }

    #[test]
    fn a_read_continues_after_any_result_of_a_batch() {
        let batch = "ABcdEFgH";
        for step in 1..=batch.len() {
            let (mut all, mut cursor) = (String::new(), "start".to_owned());
            for _ in 0..batch.len() {
                let new;
                (new, cursor) = read(&cursor, batch, step);
                all += &new;
            }
            assert_eq!(all, batch);
        }
    }

    #[test]
    fn dropped_failures_make_a_read_skip_no_new_result() {
        let (_, cursor) = read("start", "AbCDe", 4);
        assert_eq!(read(&cursor, "beacd", 9).0, "eacd");
        let (_, cursor) = read("start", "AbCD", 4);
        let (new, cursor) = read(&cursor, "bADc", 1);
        assert_eq!((&*new, &*read(&cursor, "bADc", 9).0), ("A", "Dc"));
    }
}
