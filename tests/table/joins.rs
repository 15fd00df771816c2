use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::*;
use fastrand::Rng;
use hidx::table::{How, JoinOptions, Table, TableBuilder};
use hidx::{Error, OnDuplicate, Reader};

use crate::support::*;

fn with_repeats(dir: &Scratch, data: RecordBatch) -> Table {
    let options = TableBuilder::options().on_duplicate(OnDuplicate::All);
    write(&dir.path(), &[data], &["k"], &options.compress(false)).unwrap()
}

fn numbers(batches: &[RecordBatch], name: &str) -> Vec<Option<i64>> {
    let columns = batches
        .iter()
        .filter_map(|batch| batch.column_by_name(name));
    columns
        .flat_map(|it| it.as_primitive::<Int64Type>())
        .collect()
}

#[test]
fn joins_agree_with_a_map_on_any_number_of_threads() {
    let mut rng = Rng::with_seed(3);
    // The matches of key 0 fill more than a batch.
    let keys = Vec::from_iter((0..75_000).map(|n| if n < 5000 { rng.i64(1..3000) } else { 0 }));
    let mut model = HashMap::<_, Vec<_>>::new();
    (0..)
        .zip(&keys)
        .for_each(|(n, &key)| model.entry(Some(key)).or_default().push(Some(n)));
    let dir = Scratch::new();
    let table = with_repeats(&dir, batch([("k", ids(keys)), ("v", ids(0..75_000))]));

    let mut asked = Vec::from_iter((0..70_000).map(|n| (n % 9 > 0).then(|| rng.i64(1..4000))));
    for at in [0, 1, 30_000, 69_999] {
        asked[at] = Some(0);
    }
    let input = batch([
        ("on", Arc::new(Int64Array::from(asked.clone()))),
        ("n", ids(0..70_000)),
    ]);
    let parts = [(0, 10), (10, 0), (10, 69_990)].map(|(start, len)| input.slice(start, len));
    for how in [How::Left, How::Inner, How::Semi, How::Anti] {
        let (mut rows, mut values) = (Vec::new(), Vec::new());
        for (n, key) in (0..).zip(&asked) {
            let matches = match (how, model.get(key)) {
                (How::Left | How::Inner, Some(matches)) => &matches[..],
                (How::Left | How::Anti, None) | (How::Semi, Some(_)) => &[None],
                _ => &[],
            };
            rows.extend(matches.iter().map(|_| Some(n)));
            values.extend(
                matches
                    .iter()
                    .filter(|_| matches!(how, How::Left | How::Inner)),
            );
        }
        for threads in [1, 2, 7, usize::MAX] {
            let options = JoinOptions::new().how(how).threads(threads);
            let join = table.join(input.schema(), &["on"], &options).unwrap();
            let joined = Vec::from_iter(join.run(parts.clone()).map(Result::unwrap));
            assert!(
                joined
                    .iter()
                    .all(|it| (1..=65_536).contains(&it.num_rows()))
            );
            assert!(numbers(&joined, "n") == rows, "{how:?} on {threads}");
            assert!(numbers(&joined, "v") == values, "{how:?} on {threads}");
        }
    }
}

#[test]
fn large_cells_on_either_side_make_more_batches_and_not_larger_ones() {
    let blobs = |count| -> ArrayRef {
        Arc::new(BinaryArray::from_iter_values(vec![vec![7; 1 << 20]; count]))
    };
    let dir = Scratch::new();
    let cases = [
        // Either result, as one batch, would overflow 32-bit offsets.
        (
            batch([("k", ids([1])), ("blob", blobs(1))]),
            batch([("on", ids([1; 2100]))]),
        ),
        (
            batch([("k", ids([1; 2100]))]),
            batch([("on", ids([1])), ("blob", blobs(1))]),
        ),
    ];
    for (data, input) in cases {
        let table = with_repeats(&dir, data);
        let join = table
            .join(input.schema(), &["on"], &JoinOptions::new())
            .unwrap();
        for joined in join.run([input]).take(3).map(Result::unwrap) {
            assert!(
                (16..70).contains(&joined.num_rows()),
                "{}",
                joined.num_rows()
            );
            assert_eq!(&joined["blob"], &blobs(joined.num_rows()));
        }
    }
}

#[test]
fn a_join_says_what_is_wrong_with_its_names() {
    let data = batch([("k", ids([1])), ("a", ids([2])), ("b", ids([3]))]);
    let table = Scratch::new().write(&[data], &["k"]).unwrap();
    let (input, all) = (
        batch([("k", ids([1])), ("b", ids([4]))]),
        JoinOptions::new(),
    );
    let only = |names: &[&str]| JoinOptions::new().columns(names.to_vec());
    assert_invalid(join(&table, &input, &["k"], &all), r#"have ["b"]; rename"#);
    assert_invalid(join(&table, &input, &["k"], &only(&["k"])), r#"have ["k"]"#);
    assert_invalid(join(&table, &input, &["k"], &only(&["a", "a"])), "twice");
    assert_invalid(
        join(&table, &input, &["k"], &only(&["c"])),
        "the table has no column",
    );
    assert_invalid(
        join(&table, &input, &["c"], &all),
        "the input has no column",
    );
    assert_invalid(join(&table, &input, &["k", "b"], &all), "not 2");
    assert_invalid(
        join(&table, &input, &["k"], &only(&["a"]).how(How::Semi)),
        "adds no",
    );
    assert_eq!(
        join(&table, &input, &["k"], &all.how(How::Semi)).unwrap(),
        input
    );
    assert_eq!(join(&table, &input, &["k"], &only(&[])).unwrap(), input);

    let join = table.join(input.schema(), &["k"], &only(&["a"])).unwrap();
    let mut joined = join.run([input.project(&[1]).unwrap(), input]);
    assert_invalid(joined.next().unwrap(), "has 1 columns");
    assert!(joined.next().is_none());
}

#[test]
fn strings_can_come_as_views() {
    let texts = [Some("more than twelve bytes"), None];
    let small = Arc::new(StringArray::from_iter(texts));
    let large = Arc::new(LargeStringArray::from_iter(texts));
    let data = batch([("k", ids(0..2)), ("small", small.clone()), ("large", large)]);
    let table = Scratch::new().write(&[data], &["k"]).unwrap();
    let input = batch([("k", ids(0..2)), ("own", small)]);
    let joined = join(
        &table,
        &input,
        &["k"],
        &JoinOptions::new().string_views(true),
    )
    .unwrap();
    let views: ArrayRef = Arc::new(StringViewArray::from_iter(texts));
    assert_eq!(
        joined.columns(),
        [input.columns(), &[views.clone(), views]].concat()
    );
}

#[test]
fn a_join_that_gives_no_rows_can_be_cancelled_too() {
    let input = batch([("k", ids([1]))]);
    let table = Scratch::new().write(std::slice::from_ref(&input), &["k"]);
    let asked = AtomicUsize::new(0);
    let options = JoinOptions::new().cancel_if(move || asked.fetch_add(1, Relaxed) == 2);
    let join = table
        .unwrap()
        .join(input.schema(), &["k"], &options.how(How::Anti))
        .unwrap();
    let mut joined = join.run(vec![input; 100]);
    assert!(matches!(joined.next(), Some(Err(Error::Cancelled))));
    assert!(joined.next().is_none());
}

#[test]
fn the_reader_s_values_decode_to_rows() {
    let dir = Scratch::new();
    let data = batch([("v", ids([5, 6, 7])), ("k", ids([1, 1, 2]))]);
    let table = with_repeats(&dir, data.clone());
    let mut values = table.reader().get_all("1").map(|value| Ok(("1", value?)));
    assert_eq!(table.decode(&mut values).unwrap(), Some(data.slice(0, 2)));
    assert_eq!(table.decode(&mut values).unwrap(), None);
}

#[test]
fn another_index_is_not_a_table() {
    let dir = Scratch::new();
    hidx::Builder::create(dir.path()).unwrap().finish().unwrap();
    let table = Table::new(Reader::open(dir.path()).unwrap());
    assert!(matches!(table, Err(Error::NotATable { .. })));
}
