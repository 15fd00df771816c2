//! No schema, key or row makes reading a table panic, or gives an array that is not valid.

#![no_main]

#[path = "../../tests/table/forge.rs"]
mod forge;

use std::sync::LazyLock;

use libfuzzer_sys::arbitrary::{self, Arbitrary};
use serde_json::{Value, json};

const LEAVES: &str = "n b c C s i I l L e f g z Z vz u U vu tdD tdm tts ttn tDs tiM tin tss: \
    tsn:UTC w:2 w:70000 d:38,0 d:9,-1,32 d:76,77,256";

/// Left to bytes alone, the fuzzer would seldom find a schema.
#[derive(Arbitrary, Debug)]
enum Type<'a> {
    Leaf(u8),
    Text(&'a str),
    Dictionary { codes: u8, values: u8 },
    List(bool, Box<Field<'a>>),
    FixedList(u16, Box<Field<'a>>),
    Map(Box<Field<'a>>),
    Struct(Vec<Field<'a>>),
}

#[derive(Arbitrary, Debug)]
struct Field<'a> {
    required: bool,
    kind: Type<'a>,
}

#[derive(Arbitrary, Debug)]
struct Input<'a> {
    key: Vec<Field<'a>>,
    row: Vec<Field<'a>>,
    categories: Vec<&'a [u8]>,
    records: Vec<(&'a [u8], &'a [u8])>,
}

fn leaf(n: u8) -> Option<&'static str> {
    LEAVES.split(' ').cycle().nth(n.into())
}

fn describe((name, field): (usize, &Field<'_>)) -> Value {
    let one = |format: &str, child| json!({"format": format, "children": [describe((0, child))]});
    let mut described = match &field.kind {
        Type::Leaf(n) => json!({"format": leaf(*n)}),
        Type::Text(format) => json!({"format": format}),
        Type::Dictionary { codes, values } => {
            json!({"format": leaf(*codes), "dictionary": leaf(*values)})
        }
        Type::List(large, item) => one(if *large { "+L" } else { "+l" }, item),
        Type::FixedList(len, item) => one(&format!("+w:{len}"), item),
        Type::Map(entries) => one("+m", entries),
        Type::Struct(fields) => {
            let children = Vec::from_iter(fields.iter().enumerate().map(describe));
            json!({"format": "+s", "children": children})
        }
    };
    described["name"] = name.to_string().into();
    described["required"] = field.required.into();
    described
}

/// In memory if it can be, since each input makes a file and syncs it.
static SCRATCH: LazyLock<tempfile::TempDir> =
    LazyLock::new(|| (tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())).unwrap());

libfuzzer_sys::fuzz_target!(|input: Input<'_>| {
    use base64::prelude::*;
    let schema = json!({
        "version": 1,
        "key": Vec::from_iter((0..input.key.len()).map(|n| n.to_string())),
        "fields": Vec::from_iter(input.key.iter().chain(&input.row).enumerate().map(describe)),
        "categories": Vec::from_iter(input.categories.iter().map(|it| BASE64_STANDARD.encode(it))),
    });
    if let Ok(table) = forge::forge(
        &SCRATCH.path().join("t"),
        &schema.to_string(),
        &input.records,
    ) {
        forge::read_every_way(&table);
    }
});
