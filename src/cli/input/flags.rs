//! The flags that choose the input's format and encoding.

use encoding_rs::Encoding;

use super::{csv::CsvOptions, lines::OnNul};

#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
#[command(group = clap::ArgGroup::new("format"))]
#[command(group = clap::ArgGroup::new("has_fields").args(["csv", "json"]))]
pub struct InputFlags {
    /// Items are separated by NUL bytes, as `find -print0` writes them
    #[arg(long, short = '0', group = "format")]
    null: bool,
    /// Each row of CSV or TSV is an item: a JSON object of strings, named by the header
    #[arg(long, group = "format")]
    csv: bool,
    /// The separator of --csv: one character, or `tab` [default: comma, semicolon or tab, as detected]
    #[arg(long, value_name = "CHAR", requires = "csv", value_parser = parse_delimiter)]
    #[arg(conflicts_with_all = NOT_CSV)]
    delimiter: Option<u8>,
    /// The first row of --csv is data, and each item is a JSON array
    #[arg(long, requires = "csv", conflicts_with_all = NOT_CSV)]
    no_header: bool,
    /// Each line of JSON Lines, or each element of a JSON array, is an item as it is
    #[arg(long, group = "format")]
    json: bool,
    /// Each line is an Item of the API in JSON, with a payload and optionally an id and claims
    #[arg(long, group = "format")]
    jsonl: bool,
    /// The encoding of input that is not Unicode, such as windows-1252 or shift_jis
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// Name each item by this field of --csv or --json, so that results can be joined to their rows
    #[arg(long, value_name = "FIELD", requires = "has_fields")]
    #[arg(conflicts_with_all = ["null", "jsonl"])]
    pub id: Option<String>,
}

/// clap does not require a flag that conflicts with another that was given.
const NOT_CSV: [&str; 3] = ["null", "json", "jsonl"];

/// How the input is split into records.
#[derive(Clone, Copy)]
pub enum Format {
    Lines(OnNul),
    /// Lines that are each an `Item` message in JSON.
    Items,
    NulSeparated,
    Csv(CsvOptions),
    Json,
}

impl Format {
    /// Returns whether every record is JSON, whose fields can be named.
    pub fn has_fields(self) -> bool {
        matches!(self, Self::Csv(_) | Self::Json)
    }
}

impl InputFlags {
    pub fn format(&self, on_nul: OnNul) -> Format {
        match self {
            Self { null: true, .. } => Format::NulSeparated,
            Self { csv: true, .. } => Format::Csv(CsvOptions {
                delimiter: self.delimiter,
                has_header: !self.no_header,
            }),
            Self { json: true, .. } => Format::Json,
            Self { jsonl: true, .. } => Format::Items,
            _ => Format::Lines(on_nul),
        }
    }

    pub fn encoding(&self) -> Option<&'static Encoding> {
        self.encoding
    }
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("give one ASCII character that is not a quote or a line break, or `tab`"),
    }
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    let name = name.to_ascii_lowercase();
    // Windows and Python have names that the Encoding Standard lacks.
    let label = match name.replace('_', "-").as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "latin-1" => "latin1",
        "mac-roman" | "macroman" => "macintosh",
        "utf-8-sig" => "utf-8",
        "utf16" | "utf16le" | "utf-16-le" => "utf-16le",
        "utf16be" | "utf-16-be" => "utf-16be",
        _ => &name,
    };
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or(
        "give a name such as windows-1252, windows-1251, shift_jis, gbk or utf-16le, or convert the input with iconv",
    )
}
