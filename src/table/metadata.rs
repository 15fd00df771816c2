//! The metadata entries that make an index a table.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use arrow_schema::ffi::FFI_ArrowSchema;
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::categories::Categories;
use super::layout::Layout;
use super::{avro, column, invalid};
use crate::base::metadata::{AVRO, TABLE};
use crate::{Error, MAX_METADATA_LEN, Result};

const VERSION: u32 = 2;

type Entries = BTreeMap<String, String>;

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

#[derive(Serialize, Deserialize)]
struct TableEntry {
    version: u32,
    key: Vec<String>,
    fields: Vec<FieldEntry>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    metadata: Entries,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    categories: Vec<String>,
    #[serde(default)]
    added: Option<usize>,
}

/// A field as Arrow's C data interface has it, whose format strings will never change.
#[derive(Serialize, Deserialize)]
struct FieldEntry {
    name: String,
    format: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    required: bool,
    /// The format of a dictionary's values.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    dictionary: Option<String>,
    /// Whether a dictionary's values, or a map's keys, are in order.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    ordered: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    children: Vec<FieldEntry>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    metadata: Entries,
}

/// `earlier` is the Avro schema that the table has had, if any.
pub fn write(layout: &Layout, earlier: &Value) -> Result<Entries> {
    let encode = |categories: &Categories| BASE64_STANDARD.encode(categories.encoded());
    let mut table = TableEntry {
        version: VERSION,
        added: Some(layout.added),
        key: layout.key_names().into_iter().map(Into::into).collect(),
        fields: describe(layout.schema.fields())?,
        metadata: layout.schema.metadata().clone().into(),
        categories: layout.categories.iter().map(encode).collect(),
    };
    let avro = avro::schema(&layout.row_columns(), earlier);
    let room = MAX_METADATA_LEN.saturating_sub(TABLE.len() + AVRO.len() + avro.len());
    let mut text = serde_json::to_string(&table).map_err(invalid)?;
    if text.len() > room
        && let Some(pandas) = table.metadata.get_mut("pandas")
        && let Some(short) = super::pandas::shorten(pandas)
    {
        *pandas = short;
        text = serde_json::to_string(&table).map_err(invalid)?;
    }
    if text.len() > room {
        return Err(Error::TooLarge {
            path: "the table".into(),
            what: "the description of its columns, in bytes,",
            size: (text.len() + avro.len()) as u64,
            limit: MAX_METADATA_LEN as u64,
        });
    }
    Ok([(TABLE.into(), text), (AVRO.into(), avro)].into())
}

pub fn read(path: &Path, entries: &Entries) -> Result<Layout> {
    let Some(text) = entries.get(TABLE) else {
        return Err(Error::NotATable { path: path.into() });
    };
    let bad = |reason| Error::BadTable {
        path: path.into(),
        reason,
    };
    let unreadable = |_| bad("its schema cannot be read");
    let Versioned { version } = serde_json::from_str(text).map_err(unreadable)?;
    if version > VERSION {
        return Err(Error::UnsupportedVersion {
            path: path.into(),
            found: version,
            supported: VERSION,
        });
    }
    let table = serde_json::from_str(text).map_err(unreadable)?;
    layout(table).ok_or_else(|| bad("its schema is not one that a table can have"))
}

fn layout(table: TableEntry) -> Option<Layout> {
    let schema = Schema::new_with_metadata(fields(table.fields)?, table.metadata);
    let mut layout = Layout::new(Arc::new(schema), &table.key).ok()?;
    layout.added = match table.version {
        1 => 0,
        2 => table.added.filter(|&it| it <= layout.row.len())?,
        _ => return None,
    };
    if table.categories.len() != layout.categories.len() {
        return None;
    }
    layout.categories = (layout.dictionaries().into_iter().zip(table.categories))
        .map(|(column, text)| Categories::parse(column, &BASE64_STANDARD.decode(text).ok()?))
        .collect::<Option<_>>()?;
    Some(layout)
}

fn describe(fields: &[FieldRef]) -> Result<Vec<FieldEntry>> {
    let entry = |field: &FieldRef| {
        let data_type = field.data_type();
        let c = FFI_ArrowSchema::try_from(data_type).map_err(invalid)?;
        Ok(FieldEntry {
            name: field.name().clone(),
            format: c.format().into(),
            required: !field.is_nullable(),
            dictionary: c.dictionary().map(|values| values.format().into()),
            ordered: field.dict_is_ordered() == Some(true)
                || matches!(data_type, DataType::Map(_, true)),
            children: describe(column::children(data_type))?,
            metadata: field.metadata().clone().into(),
        })
    };
    fields.iter().map(entry).collect()
}

/// The JSON parser has bounded the depth.
fn fields(entries: Vec<FieldEntry>) -> Option<Fields> {
    entries.into_iter().map(field).collect()
}

fn field(entry: FieldEntry) -> Option<Field> {
    use DataType::*;
    let children = fields(entry.children)?;
    let data_type = match (&entry.format[..], &children[..], entry.dictionary) {
        ("+s", _, None) => Struct(children),
        ("+l", [item], None) => List(item.clone()),
        ("+L", [item], None) => LargeList(item.clone()),
        ("+m", [entries], None) => Map(entries.clone(), entry.ordered),
        (format, [item], None) => {
            FixedSizeList(item.clone(), format.strip_prefix("+w:")?.parse().ok()?)
        }
        (format, [], None) => leaf(format)?,
        (codes, [], Some(values)) => Dictionary(leaf(codes)?.into(), leaf(&values)?.into()),
        _ => return None,
    };
    let field = Field::new(entry.name, data_type, !entry.required);
    Some((field.with_dict_is_ordered(entry.ordered)).with_metadata(entry.metadata))
}

fn leaf(format: &str) -> Option<DataType> {
    // Arrow would panic for want of children.
    if format.starts_with('+') {
        return None;
    }
    DataType::try_from(&FFI_ArrowSchema::try_new(format, Vec::new(), None).ok()?).ok()
}
