//! Numbers with a decimal comma, thousands in groups, or an accountant's minus.

use super::Readings;

fn are_digits(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(u8::is_ascii_digit)
}

#[inline]
pub fn is_plain(cell: &[u8]) -> bool {
    are_digits(cell.strip_prefix(b"-").unwrap_or(cell))
}

/// For a number like `12.5`, whether its point could also part the thousands.
#[inline]
pub fn plain_point(cell: &[u8]) -> Option<bool> {
    let cell = cell.strip_prefix(b"-").unwrap_or(cell);
    let (whole, part) = cell.split_at(cell.iter().position(|&it| it == b'.')?);
    (are_digits(whole) && are_digits(&part[1..]))
        .then(|| whole.len() <= 3 && whole[0] != b'0' && part.len() == 4)
}

pub fn read(text: &str) -> Option<Readings> {
    let negative = (text.strip_prefix('-').or(text.strip_suffix('-')))
        .or_else(|| text.strip_prefix('(')?.strip_suffix(')'));
    let sign = if negative.is_some() { "-" } else { "" };
    let unsigned = negative.or(text.strip_prefix('+')).unwrap_or(text).trim();
    let (digits, power) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let under = |mark: char, other: char| {
        let (whole, part) = digits.split_once(mark).unwrap_or((digits, ""));
        let whole = match whole.chars().find(|it| !it.is_ascii_digit()) {
            Some(gap) if [other, ' ', '\''].contains(&gap) && power.is_empty() => {
                ungrouped(whole, gap)?
            }
            Some(_) => return None,
            None => whole.into(),
        };
        let point = if part.is_empty() { "" } else { "." };
        let plain = format!("{sign}{whole}{point}{part}{power}");
        plain.parse::<f64>().is_ok().then_some(plain)
    };
    Some(Readings {
        texts: [under('.', ','), under(',', '.'), None],
        has_short_year: false,
    })
}

fn ungrouped(whole: &str, gap: char) -> Option<String> {
    let groups = Vec::from_iter(whole.split(gap));
    let [first, inner @ .., last] = &groups[..] else {
        return None;
    };
    let all_have = |len| first.len() <= len && inner.iter().all(|it| it.len() == len);
    // India writes 12,34,567.
    let is_grouped = last.len() == 3 && (all_have(3) || gap == ',' && all_have(2));
    let is_number = !first.starts_with('0') && groups.iter().all(|it| are_digits(it.as_bytes()));
    (is_grouped && is_number).then(|| groups.concat())
}
