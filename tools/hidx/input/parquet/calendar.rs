//! Spark's old calendar, which is Julian before 15 October 1582, as Arrow's Gregorian one.

use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, Int64Type};
use arrow_array::{Array, ArrayRef, RecordBatch, make_array};
use arrow_cast::cast;
use arrow_data::ArrayData;
use arrow_schema::{ArrowError, DataType};
use chrono::NaiveDate;
use parquet::basic::Type;

use super::footer::Footer;
use crate::formats::arrow::show::per_second;
use crate::formats::literal::quote;

const VERSION: &str = "org.apache.spark.version";
const OLD_DATES: &str = "org.apache.spark.legacyDateTime";
const OLD_INT96: &str = "org.apache.spark.legacyINT96";
const ZONE: &str = "org.apache.spark.timeZone";
/// The metadata by which Spark would take a file for one in the old calendar.
pub const MARKS: [&str; 4] = [VERSION, OLD_DATES, OLD_INT96, ZONE];

/// In days since 1970.
const REFORM: i64 = -141_427;
/// Until then, the old calendar also had other offsets for time zones.
const YEAR_1900: i64 = -25_567;

pub struct OldCalendar {
    /// For each of Parquet's columns, whether it was written in it.
    leaves: Vec<bool>,
    is_utc: bool,
}

impl OldCalendar {
    /// `None` for a file that has nothing in it.
    pub fn of(footer: &Footer) -> Option<Self> {
        let version = footer
            .entry(VERSION)?
            .split('.')
            .map_while(|it| it.parse().ok());
        let version: Vec<u32> = version.collect();
        let dates = version < vec![3] || footer.entry(OLD_DATES).is_some();
        let int96 = version < vec![3, 1] || footer.entry(OLD_INT96).is_some();
        let leaves = footer
            .metadata
            .file_metadata()
            .schema_descr()
            .columns()
            .iter();
        let leaves = leaves.map(|it| {
            if it.physical_type() == Type::INT96 {
                int96
            } else {
                dates
            }
        });
        (dates || int96).then(|| Self {
            leaves: leaves.collect(),
            is_utc: matches!(footer.entry(ZONE), Some("UTC" | "Etc/UTC" | "GMT" | "Z")),
        })
    }

    pub fn convert(&self, batch: &RecordBatch) -> Result<RecordBatch, String> {
        let (mut leaves, mut columns) = (self.leaves.iter(), Vec::new());
        for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            let column = self.convert_data(column.to_data(), &mut leaves).map_err(|_| {
                format!(
                    "the column {} has times before 1900 in Spark's old calendar; in Spark, set \
                     spark.sql.parquet.datetimeRebaseModeInWrite and \
                     spark.sql.parquet.int96RebaseModeInWrite to CORRECTED, and write it again",
                    quote(field.name().as_bytes())
                )
            });
            columns.push(make_array(column?));
        }
        RecordBatch::try_new(batch.schema(), columns).map_err(|it| it.to_string())
    }

    fn convert_data(
        &self,
        data: ArrayData,
        leaves: &mut std::slice::Iter<'_, bool>,
    ) -> Result<ArrayData, ArrowError> {
        if data.data_type().is_nested() {
            let children = data.child_data().iter();
            let children = children.map(|it| self.convert_data(it.clone(), leaves));
            let children = children.collect::<Result<_, _>>()?;
            return data.into_builder().child_data(children).build();
        }
        let array = make_array(data);
        let refusal = || ArrowError::CastError(String::new());
        Ok(match (leaves.next(), array.data_type()) {
            (Some(true), DataType::Date32) => {
                let convert = |days: i32| gregorian(days.into()).map(|it| it as i32);
                let days = array.as_primitive::<Date32Type>();
                (days.try_unary::<_, Date32Type, _>(|it| convert(it).ok_or_else(refusal))?).into()
            }
            (Some(true), kind @ DataType::Timestamp(unit, Some(_))) => {
                let day = 86_400 * per_second(*unit);
                let convert = |ticks: i64| match ticks.div_euclid(day) {
                    YEAR_1900.. => Some(ticks),
                    days if self.is_utc => {
                        (gregorian(days)?.checked_mul(day)?).checked_add(ticks.rem_euclid(day))
                    }
                    _ => None,
                };
                let ticks: ArrayRef = cast(&array, &DataType::Int64)?;
                let ticks = (ticks.as_primitive::<Int64Type>())
                    .try_unary::<_, Int64Type, _>(|it| convert(it).ok_or_else(refusal))?;
                (ticks.into_data().into_builder().data_type(kind.clone())).build()?
            }
            _ => array.to_data(),
        })
    }
}

/// The day that has the same year, month and day as `days` has in the old calendar.
fn gregorian(days: i64) -> Option<i64> {
    if days >= REFORM {
        return Some(days);
    }
    // Counted from 1 March of the Julian year 0, so that a leap day ends its year.
    let quarters = 4 * (days + 719_470) + 3;
    let (year, day) = (quarters.div_euclid(1461), quarters.rem_euclid(1461) / 4);
    let month = (5 * day + 2) / 153;
    let day = day - (153 * month + 2) / 5;
    let (year, month) = (year + month / 10, (month + 2) % 12 + 1);
    // As in Spark, a leap day that the Gregorian year lacks becomes 1 March.
    let first = NaiveDate::from_ymd_opt(year.try_into().ok()?, month as u32, 1)?;
    Some(i64::from(first.to_epoch_days()) + day)
}
