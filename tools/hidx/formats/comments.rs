//! Comment lines. They are data until `--comment` says otherwise, since keys may start with `#`.

pub const ADVICE: &str = "pass over comments with --comment '#'";

pub fn parse_mark(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        &[mark] if mark.is_ascii_graphic() && mark != b'"' => Ok(mark),
        _ => Err("give one ASCII character that is not a quote or a space, such as '#'"),
    }
}

#[inline]
pub fn is_comment(line: &[u8], mark: Option<u8>) -> bool {
    mark.is_some() && line.first() == mark.as_ref()
}

/// Why a line was refused: because it is a comment, if it looks like one.
pub fn explain(line: &[u8], cause: String) -> String {
    match line {
        [b'#', ..] => format!("this looks like a comment; {ADVICE}. As data it fails: {cause}"),
        [b'`', b'`', b'`', ..] => "this is a fence of Markdown's code; remove both fences".into(),
        _ => cause,
    }
}
