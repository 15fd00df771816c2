//! JSON Lines: our own `{"key":…,"value":…}`, or any objects with `--key`.

use std::borrow::Cow;
use std::io::{self, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hidx::{MAX_KEY_LEN, MAX_VALUE_LEN};
use serde::ser::Serialize;

use super::comments::{self, is_comment};
use super::json_object::{Absent, Object, contents};
use super::literal::quote;
use super::{Charset, Decoded, Result, Scanner, Sink, Syntax, append, bad, join_key, tsv};

/// Room for the largest key, escaped, and the largest value in base64.
const MAX_LINE: usize = 8 * MAX_KEY_LEN + MAX_VALUE_LEN / 3 * 4;
/// A longer value is written in base64, since six characters a byte could pass `MAX_LINE`.
pub const MAX_STRING: usize = MAX_VALUE_LEN / 5;

/// How a dump with maps, types or deadlines starts.
pub const BACKUP: &[u8] = b"{\"hidx\":";

/// Whether the input is such a dump, and not records that have a field of that name.
pub fn is_backup(scanner: &mut Scanner) -> Result<bool> {
    if !scanner.starts_with(BACKUP)? {
        return Ok(false);
    }
    let line = scanner.peek_line(64)?;
    let second = scanner.rest()[..line].split(|&it| it == b',').nth(1);
    Ok(second.is_some_and(|it| it.trim_ascii_start().starts_with(b"\"maps\"")))
}

/// How long a line that starts so may grow.
pub fn line_limit(start: &[u8]) -> usize {
    match start.trim_ascii_start() {
        [b'{', ..] => MAX_LINE,
        _ => MAX_KEY_LEN,
    }
}

pub fn read(
    mut scanner: Scanner,
    charset: Charset,
    syntax: &Syntax,
    sink: &mut dyn Sink,
) -> Result<()> {
    let mut watch_fields = syntax.key.is_empty() && syntax.value.is_empty() && !syntax.keys_only;
    let mut absent = Absent::new(&syntax.value);
    let mut joined = Vec::new();
    while let Some((line, text)) = scanner.next_line(line_limit)? {
        let Some(text) = tsv::content(text).filter(|text| !is_comment(text, syntax.comment)) else {
            continue;
        };
        let at = |cause| bad(line, comments::explain(text, cause));
        charset.check(text).map_err(at)?;
        let object = Object::parse(text).map_err(at)?;
        let key = key(&object, syntax, &mut joined).map_err(at)?;
        sink.record(line, &key, &value(&object, syntax).map_err(at)?)?;
        if watch_fields && object.len() > 2 {
            watch_fields = false;
            sink.note(&format!(
                "line {line}: only the fields key and value are stored; --key key stores whole lines"
            ));
        }
        absent.see(&object, line);
    }
    absent.finish("--value")
}

fn key<'a>(
    object: &Object<'a>,
    syntax: &Syntax,
    joined: &'a mut Vec<u8>,
) -> Decoded<Cow<'a, [u8]>> {
    let part = |name: &str| match object.require(name)? {
        json if syntax.as_json[0] => Ok(json.into()),
        [b'n' | b'N' | b'[' | b'{', ..] => Err(format!(
            "the key {} is null, NaN, an array or an object; correct it, or choose another --key",
            quote(name.as_bytes())
        )),
        json => contents(json),
    };
    match syntax.key.as_slice() {
        [] => base64(object, "key", "key_base64")?.map_or_else(|| part("key"), Ok),
        [name] => part(name),
        names => join_key(names.iter().map(|name| part(name)), joined).map(Cow::from),
    }
}

fn value<'a>(object: &Object<'a>, syntax: &Syntax) -> Decoded<Cow<'a, [u8]>> {
    let field = |name| match object.require(name)? {
        json if syntax.as_json[1] => Ok(json.into()),
        json => contents(json),
    };
    match syntax.value.as_slice() {
        [] if syntax.keys_only => Ok(Cow::Borrowed(&[])),
        [] if !syntax.key.is_empty() => Ok(Cow::Borrowed(object.text)),
        [] => base64(object, "value", "value_base64")?.map_or_else(|| field("value"), Ok),
        [name] => field(name),
        names => {
            let mut picked = Vec::new();
            for name in names {
                if let Some(json) = object.find(name)? {
                    write_name(&mut picked, name);
                    picked.extend_from_slice(json);
                }
            }
            picked.extend_from_slice(if picked.is_empty() { b"{}" } else { b"}" });
            Ok(picked.into())
        }
    }
}

/// The bytes of the field `name`, if it is there in place of the field `plain`.
fn base64<'a>(object: &Object<'a>, plain: &str, name: &str) -> Decoded<Option<Cow<'a, [u8]>>> {
    let Some(json) = object.find(name)? else {
        return Ok(None);
    };
    if object.find(plain)?.is_some() {
        return Err(format!("both {plain} and {name} are given; remove one"));
    }
    match STANDARD.decode(contents(json)?) {
        Ok(bytes) if json.starts_with(b"\"") => Ok(Some(bytes.into())),
        _ => Err(format!("{name} is not a padded base64 string; correct it")),
    }
}

pub fn write(out: &mut Vec<u8>, key: &[u8], value: Option<&[u8]>, is_json: [bool; 2]) {
    let fields = [("{\"key", Some(key)), (",\"value", value)];
    for ((opening, field), is_json) in fields.into_iter().zip(is_json) {
        let Some(field) = field else { continue };
        out.extend_from_slice(opening.as_bytes());
        match str::from_utf8(field) {
            _ if is_json => out.extend(b"\":".iter().chain(field)),
            Ok(text) if text.len() <= MAX_STRING => {
                out.extend_from_slice(b"\":");
                write_json(out, text);
            }
            _ => {
                out.extend_from_slice(b"_base64\":");
                write_base64(out, field);
            }
        }
    }
    out.extend_from_slice(b"}\n");
}

/// Appends bytes as a JSON string in base64.
pub fn write_base64(out: &mut Vec<u8>, bytes: &[u8]) {
    let text = base64::display::Base64Display::new(bytes, &STANDARD);
    append(out, format_args!("\"{text}\""));
}

/// Starts the next field of an object that has `object` to itself.
pub fn write_name(object: &mut Vec<u8>, name: &str) {
    object.push(if object.is_empty() { b'{' } else { b',' });
    write_json(object, name);
    object.push(b':');
}

/// Appends compact JSON in which no control character stands for itself.
pub fn write_json(out: &mut Vec<u8>, value: &(impl Serialize + ?Sized)) {
    // Strings and JSON values always serialize, and a `Vec` takes every write.
    let _ = value.serialize(&mut serde_json::Serializer::with_formatter(out, NoControls));
}

/// JSON allows DEL and U+0080 to U+009F in strings, but terminals act on them.
struct NoControls;

impl serde_json::ser::Formatter for NoControls {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        without_controls(out, text)
    }
}

/// Writes compact JSON, or part of a string in it, with each control character escaped.
pub fn without_controls(out: &mut (impl Write + ?Sized), text: &str) -> io::Result<()> {
    if super::literal::is_printable(text.as_bytes()) {
        return out.write_all(text.as_bytes());
    }
    let mut start = 0;
    for (at, c) in text.char_indices().filter(|(_, c)| c.is_control()) {
        write!(out, "{}\\u{:04x}", &text[start..at], u32::from(c))?;
        start = at + c.len_utf8();
    }
    out.write_all(&text.as_bytes()[start..])
}
