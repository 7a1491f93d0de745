//! Fuzzes the parser of the notation for limits.

use crate::wire::{
    notation::{MAX_PARTS, NotationError, Part, parse},
    syntax::Rate,
};

pub fn limits(text: &str) {
    let parsed = parse(text);
    if let Ok(rate) = text.parse::<Rate>()
        && !matches!(parsed, Err(NotationError::TooLong(_)))
    {
        assert_eq!(parsed, Ok(vec![Part::Bucket { rate, burst: None }]));
    }
    assert_eq!(parse(&text.to_ascii_uppercase()).is_ok(), parsed.is_ok());
    match parsed {
        Ok(parts) => {
            assert!((1..=MAX_PARTS).contains(&parts.len()));
            parts.into_iter().for_each(prints_what_parses_back);
        }
        // The message has to fit in a gRPC trailer.
        Err(error) => assert!(error.to_string().len() < 2048),
    }
}

fn prints_what_parses_back(part: Part) {
    // The canonical form may be longer than what was written.
    match parse(&part.to_string()) {
        Err(NotationError::TooLong(_)) => {}
        again => assert_eq!(again, Ok(vec![part])),
    }
}
