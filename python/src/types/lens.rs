//! The map that a handle's calls mean, and how its keys and values are converted.

use std::borrow::Cow;

use arrow_array::builder::LargeBinaryBuilder;
use hidx::MapInfo;
use hidx::parts::Selector;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::columns::column::{Chunk, Column};
use crate::runtime::{convert, gil};

const BYTES: &str = "bytes";

#[pyclass(frozen, module = "hidx._hidx", name = "_Lens")]
pub struct Lens {
    /// It expects the types below, so that a map whose types have changed is not misread.
    pub map: Selector,
    pub key: Codec,
    pub value: Codec,
    asked: Asked,
}

/// What the user has said of a map.
#[derive(Clone, Default, FromPyObject)]
pub struct Asked {
    pub name: String,
    pub key_type: Option<String>,
    pub value_type: Option<String>,
    /// Whether its calls take and give the stored bytes.
    pub raw: bool,
}

impl Asked {
    /// Whether it is among these `maps`, with each type that was said.
    pub fn is_met_by(&self, maps: &[MapInfo]) -> bool {
        let has =
            |asked: &Option<String>, found: &Option<String>| asked.is_none() || asked == found;
        let mut found = maps.iter().filter(|it| it.name == self.name);
        found.any(|it| has(&self.key_type, &it.key_type) && has(&self.value_type, &it.value_type))
    }

    /// The types to use with one of these `maps`.
    fn types<'a>(&'a self, maps: &'a [MapInfo]) -> [&'a str; 2] {
        let found = maps.iter().find(|it| it.name == self.name);
        let key = (self.key_type.as_deref()).or(found.and_then(|it| it.key_type.as_deref()));
        let value = (self.value_type.as_deref()).or(found.and_then(|it| it.value_type.as_deref()));
        [key, value].map(|it| it.unwrap_or(if self.raw { "" } else { BYTES }))
    }
}

impl Lens {
    pub fn of(py: Python<'_>, asked: Asked, maps: &[MapInfo]) -> PyResult<Py<Self>> {
        let types = asked.types(if asked.raw { &[] } else { maps });
        let map = match (Selector::new(&asked.name, types), &asked) {
            (
                map,
                Asked {
                    key_type: None,
                    value_type: None,
                    ..
                },
            ) => map.without_recording(),
            (map, _) => map,
        };
        let key = Codec::of(py, types[0], asked.raw, true)?;
        let value = Codec::of(py, types[1], asked.raw, false)?;
        Py::new(
            py,
            Self {
                map,
                key,
                value,
                asked,
            },
        )
    }

    /// What takes its place among other `maps`, unless it fits them too.
    pub fn among(&self, py: Python<'_>, maps: &[MapInfo]) -> PyResult<Option<Py<Self>>> {
        let is_gone = maps.iter().all(|it| it.name != self.asked.name);
        let fits = is_gone
            || self.asked.raw
            || self.asked.types(maps) == [&self.key.name, &self.value.name];
        ((!fits).then(|| Self::of(py, self.asked.clone(), maps))).transpose()
    }
}

#[pymethods]
impl Lens {
    #[getter]
    fn asked(&self) -> (&str, Option<&str>, Option<&str>, bool) {
        let Asked {
            name,
            key_type,
            value_type,
            raw,
        } = &self.asked;
        (name, key_type.as_deref(), value_type.as_deref(), *raw)
    }

    /// What makes a key of its bytes, unless it is those.
    #[getter]
    fn key_decoder(&self) -> Option<&Py<PyAny>> {
        self.key.calls.as_ref().map(|it| &it.1)
    }
}

pub struct Codec {
    name: String,
    /// To encode and to decode. They are Python code, and so never run under a lock.
    calls: Option<(Py<PyAny>, Py<PyAny>)>,
}

impl Codec {
    pub fn of(py: Python<'_>, name: &str, is_raw: bool, is_key: bool) -> PyResult<Self> {
        gil::shield();
        let calls = match is_raw || name == BYTES {
            true => None,
            false => (py
                .import("hidx._types")?
                .call_method1("codec", (name, is_key))?)
            .extract()?,
        };
        let name = name.into();
        Ok(Self { name, calls })
    }

    /// An object for [`convert::bytes`].
    #[inline(always)]
    pub fn encode<'a, 'py>(
        &self,
        item: &'a Bound<'py, PyAny>,
    ) -> PyResult<Cow<'a, Bound<'py, PyAny>>> {
        match &self.calls {
            None => Ok(Cow::Borrowed(item)),
            Some((encode, _)) => call(encode, item).map(Cow::Owned),
        }
    }

    #[inline(always)]
    pub fn decode<'py>(&self, bytes: Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        match &self.calls {
            None => Ok(bytes),
            Some((_, decode)) => call(decode, &bytes),
        }
    }

    #[inline]
    pub fn read<'py>(&self, py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyAny>> {
        self.decode(convert::Value(bytes).into_pyobject(py)?)
    }

    pub fn converts(&self) -> bool {
        self.calls.is_some()
    }

    /// The stored form of a column, whose integers are decimal text. What is out of range cannot
    /// be there, so for a lookup it becomes null.
    pub fn column(&self, column: Column, is_lookup: bool) -> PyResult<Column> {
        if !self.converts() || is_lookup && self.name == "string" {
            return Ok(column);
        }
        let bits = self.name.strip_prefix(['u', 'i']);
        let bits = bits.and_then(|it| it.parse::<u32>().ok());
        if bits.is_none() && self.name != "string" {
            let message = format!(
                "a column cannot stand for the type {}; give a list",
                self.name
            );
            return Err(PyTypeError::new_err(message));
        }
        let mut cells = LargeBinaryBuilder::new();
        for (row, cell) in column.iter().enumerate() {
            let unfit =
                || PyValueError::new_err(format!("row {row} does not fit the type {}", self.name));
            let text = cell.map(str::from_utf8).transpose().map_err(|_| unfit())?;
            let (Some(text), Some(bits)) = (text, bits) else {
                cells.append_option(text);
                continue;
            };
            match integer(text, bits, self.name.starts_with('i')).ok_or_else(unfit)? {
                Some(bytes) => cells.append_value(&bytes[..bits as usize / 8]),
                None if is_lookup => cells.append_null(),
                None => return Err(unfit()),
            }
        }
        let chunks = vec![Chunk::Large(cells.finish())];
        Ok(Column { chunks, ..column })
    }
}

/// `None` unless it is an integer, and then `None` if it is out of range.
fn integer(text: &str, bits: u32, is_signed: bool) -> Option<Option<[u8; 16]>> {
    let (digits, is_negative) = text
        .strip_prefix('-')
        .map_or((text, false), |it| (it, true));
    let size = digits.parse::<u128>().ok()?;
    let most = match (
        u128::MAX >> (128 - bits + u32::from(is_signed)),
        is_negative,
    ) {
        (most, false) => most,
        (most, true) => u128::from(is_signed) * most.wrapping_add(1),
    };
    let number = if is_negative {
        size.wrapping_neg()
    } else {
        size
    };
    Some((size <= most).then(|| number.to_le_bytes()))
}

#[inline(never)]
fn call<'py>(function: &Py<PyAny>, item: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
    gil::shield();
    function.bind(item.py()).call1((item,))
}

/// The answer of `maps()`.
pub fn listed(py: Python<'_>, maps: Vec<MapInfo>) -> PyResult<Bound<'_, PyDict>> {
    let all = PyDict::new(py);
    for map in maps {
        let about = convert::dict!(py, map, key_type, value_type, max_bytes, keys, data_bytes);
        all.set_item(map.name, about)?;
    }
    Ok(all)
}
