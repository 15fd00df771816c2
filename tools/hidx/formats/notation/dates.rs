//! Dates in any order or with the month's English name, and times on either clock.

use chrono::{Month, NaiveDate, Weekday};

use super::Readings;

/// Whether it is like `2024-01-31` or `2024-01-31 12:00:00Z`.
#[inline]
pub fn is_plain(cell: &[u8]) -> bool {
    let is_tail = |it: &u8| it.is_ascii_digit() || b".+-:Z".contains(it);
    match cell {
        [
            _,
            _,
            b'0'..=b'9',
            b'0'..=b'9',
            b'-',
            _,
            _,
            b'-',
            _,
            _,
            time @ ..,
        ] => match time {
            [b'T' | b' ', _, _, b':', _, _, b':', tail @ ..] => tail.iter().all(is_tail),
            _ => time.is_empty(),
        },
        _ => false,
    }
}

pub fn read(text: &str) -> Option<Readings> {
    // A sign comes only before a year of the plain spelling.
    if text.starts_with(['+', '-']) {
        return None;
    }
    let (date, time) = match text.split_once(':') {
        Some((start, _)) => {
            let date = start.trim_end_matches(|it: char| it.is_ascii_digit());
            (date, format!(" {}", time(&text[date.len()..])?))
        }
        None => (text, String::new()),
    };
    let (numbers, named) = parts(date)?;
    let month = named.map(|it| it.number_from_month().to_string());
    let is_short = |it: &str| it.len() <= 2;
    // The year, the month and the day under each order.
    let orders = match (&numbers[..], month.as_deref()) {
        (&[all], None) if all.len() == 8 && matches!(&all[..2], "19" | "20") => {
            [Some([&all[..4], &all[4..6], &all[6..]]); 3]
        }
        (&[year, month, day], None) | (&[year, day], Some(month)) if year.len() == 4 => {
            [Some([year, month, day]); 3]
        }
        (&[day, year], Some(month)) if year.len() == 4 => [Some([year, month, day]); 3],
        (&[a, b], Some(month)) => [
            Some([b, month, a]),
            Some([b, month, a]),
            Some([a, month, b]),
        ],
        (&[a, b, c], None) => [
            Some([c, b, a]),
            Some([c, a, b]),
            Some([a, b, c]).filter(|_| is_short(c)),
        ],
        _ => return None,
    };
    let spell = |[year, month, day]: [&str; 3]| {
        let year = match (year.len(), year.parse().ok()?) {
            (4, year) => year,
            // As POSIX has it.
            (..=2, year @ ..69) => year + 2000,
            (..=2, year) => year + 1900,
            _ => return None,
        };
        let date = NaiveDate::from_ymd_opt(year, month.parse().ok()?, day.parse().ok()?);
        Some(format!(
            "{}{time}",
            date.filter(|_| is_short(month) && is_short(day))?
        ))
    };
    Some(Readings {
        texts: orders.map(|it| spell(it?)),
        has_short_year: numbers.iter().all(|it| is_short(it)),
    })
}

/// The numbers in a date, and the month if it is named.
fn parts(date: &str) -> Option<(Vec<&str>, Option<Month>)> {
    let (mut numbers, mut month) = (Vec::new(), None);
    for word in date.split([' ', ',', '.', '/', '-', '年', '月', '日']) {
        let mut rest = word;
        while let Some(first) = rest.chars().next() {
            let end = rest.find(|it: char| it.is_ascii_digit() != first.is_ascii_digit());
            let part = rest.split_at(end.unwrap_or(rest.len())).0;
            rest = &rest[part.len()..];
            match &part.to_ascii_lowercase()[..] {
                _ if first.is_ascii_digit() => numbers.push(part),
                "t" | "at" | "of" | "st" | "nd" | "rd" | "th" => {}
                day if day.parse::<Weekday>().is_ok() => {}
                _ if month.is_some() => return None,
                name => month = Some(name.replace("sept", "sep").parse().or(name.parse()).ok()?),
            }
        }
    }
    Some((numbers, month))
}

pub fn read_time(text: &str) -> Option<Readings> {
    time(text).map(Readings::alike)
}

/// A time of day as `14:30:00`, with any fraction and offset that it has.
fn time(text: &str) -> Option<String> {
    let text = text.to_ascii_uppercase();
    let end = text.find(|it: char| !it.is_ascii_digit() && !":.,".contains(it));
    let (clock, rest) = text.split_at(end.unwrap_or(text.len()));
    let (hour, others) = clock.split_once(':')?;
    let (hour, rest) = (hour.parse::<u8>().ok()?, rest.replace(".M.", "M"));
    let (hour, zone) = match rest.trim().split_at_checked(2) {
        Some(("AM", zone)) if (1..=12).contains(&hour) => (hour % 12, zone.trim()),
        Some(("PM", zone)) if (1..=12).contains(&hour) => (hour % 12 + 12, zone.trim()),
        _ => (hour, rest.trim()),
    };
    let zone = if matches!(zone, "UTC" | "GMT") {
        "Z"
    } else {
        zone
    };
    let seconds = if others.contains(':') { "" } else { ":00" };
    Some(format!(
        "{hour:02}:{}{seconds}{zone}",
        others.replace(',', ".")
    ))
}
