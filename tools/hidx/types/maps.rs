//! `--map`, and the types that a map has recorded.

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use hidx::MapInfo;
use hidx::parts::Selector;

use super::{Type, Types};
use crate::formats::literal::quote;
use crate::process::failure::{Failure, Result};

#[derive(Args, Clone, Default)]
pub struct MapName {
    /// The map of this name [default: the unnamed one]
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    pub map: Option<String>,
}

impl MapName {
    pub fn name(&self) -> &str {
        self.map.as_deref().unwrap_or_default()
    }

    pub fn selector(&self) -> Selector {
        Selector::new(self.name(), [""; 2])
    }

    pub fn among(&self, maps: Vec<MapInfo>) -> Option<MapInfo> {
        maps.into_iter().find(|it| it.name == self.name())
    }
}

pub fn has_types_or_bound(map: &MapInfo) -> bool {
    map.key_type.is_some() || map.value_type.is_some() || map.max_bytes.is_some()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Read,
    Write,
}

impl Types {
    /// A type that only its own program knows counts as bytes.
    pub fn recorded(names: [Option<&str>; 2]) -> Self {
        let [key_type, value_type] = names.map(|it| it?.parse().ok());
        Self {
            key_type,
            value_type,
        }
    }

    /// The names of those that were given.
    pub fn names(&self) -> [Option<String>; 2] {
        [&self.key_type, &self.value_type].map(|it| Some(it.as_ref()?.to_string()))
    }

    /// The same, but what it takes as bytes must fit the types of `map`.
    pub fn fitting(mut self, map: Option<&MapInfo>) -> Self {
        let recorded = map.map_or([&None, &None], |it| [&it.key_type, &it.value_type]);
        for (own, recorded) in [&mut self.key_type, &mut self.value_type]
            .into_iter()
            .zip(recorded)
        {
            let recorded = recorded.as_ref().and_then(|it| it.parse::<Type>().ok());
            if let Some(recorded) =
                recorded.filter(|it| !it.is_bytes() && own.as_ref().is_none_or(Type::is_bytes))
            {
                *own = Some(Type::bytes_of(recorded));
            }
        }
        self
    }

    /// Those for `map`, if it is there: its own, unless `bytes` was given, or keys or values come
    /// `as_stored`.
    pub fn for_map(
        &self,
        map: Option<&MapInfo>,
        purpose: Use,
        as_stored: [bool; 2],
    ) -> Result<Self> {
        let (mut types, Some(map)) = (self.clone(), map) else {
            return Ok(self.clone());
        };
        let sides = [
            ("key", &mut types.key_type, &map.key_type),
            ("value", &mut types.value_type, &map.value_type),
        ];
        for ((side, given, recorded), as_stored) in sides.into_iter().zip(as_stored) {
            let Some(recorded) = recorded else { continue };
            let (quoted, known) = (quote(recorded.as_bytes()), recorded.parse::<Type>().ok());
            match (&*given, known) {
                (Some(given), _) if given.is_bytes() || given.to_string() == *recorded => {}
                (Some(given), _) => {
                    return Err(Failure::usage(format!(
                        "the map's {side}s are of the type {quoted}, and not {given}\n\
                         hint: leave out --{side}-type, or change the map with `hidx map --retype`"
                    )));
                }
                (None, _) if as_stored => {}
                (None, None) if purpose == Use::Write => {
                    return Err(Failure::usage(format!(
                        "the map's {side}s are of the type {quoted}, which only its own program knows\n\
                         hint: to write bytes that you know to fit, give --{side}-type bytes"
                    )));
                }
                (None, known) => *given = known.filter(|it| !it.is_bytes()),
            }
        }
        Ok(if purpose == Use::Write {
            types.fitting(Some(map))
        } else {
            types
        })
    }

    /// For a write to `map`. It records the types that were given, apart from `bytes`.
    pub fn selector(&self, map: &MapName) -> Selector {
        let named =
            |it: &Option<Type>| it.as_ref().filter(|it| !it.is_bytes()).map(Type::to_string);
        let names = [&self.key_type, &self.value_type].map(named);
        Selector::new(
            map.name(),
            names.each_ref().map(|it| it.as_deref().unwrap_or("")),
        )
    }
}
