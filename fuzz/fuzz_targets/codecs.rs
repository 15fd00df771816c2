//! No bytes make a codec panic, and what it decodes comes back from its own encoding.

#![no_main]

use std::collections::BTreeMap;

use hidx::codec::{Decode, Encode, Json, MessagePack};
use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Unit,
    Pair(i128, Option<char>),
    Named {
        name: String,
        tags: BTreeMap<String, u8>,
    },
    Nested(Vec<Shape>),
}

macro_rules! round_trip {
    ($bytes:expr; $($codec:ty),+) => {$(
        if let Ok(item) = <$codec as Decode>::decode($bytes) {
            let again = <$codec as Encode<_>>::encode_checked(&item).unwrap();
            assert_eq!(<$codec as Decode>::decode(again.as_ref()).unwrap(), item);
        }
    )+};
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    round_trip!(bytes; u8, i128, [u16; 3], String, Vec<u8>, ());
    round_trip!(bytes; (String, u32), (Vec<u8>, (String, i8), (), String));
    round_trip!(bytes; Json<Shape>, MessagePack<Shape>, MessagePack<Vec<Option<String>>>);
    let _ = <MessagePack<serde_json::Value> as Decode>::decode(bytes);
});
