//! Coding values against a dictionary: at each place, the longest token that fits.
//!
//! The tokens form a trie, laid out as a double array, so each byte costs one load. That load
//! depends on the one before, so several stretches of the text take their steps in turn.

use std::collections::VecDeque;
use std::hint::select_unpredictable;

use super::dictionary::Dictionary;

/// The letter after each piece of a value, which no token goes past.
const STOP: u16 = 256;
const LETTERS: usize = 257;
/// What stands for a token at a [`STOP`], and at a byte that no token starts with.
const END: u32 = 1 << 16;
const UNKNOWN: u32 = END + 1;
const LANES: usize = 8;
/// Values are cut into pieces, and coded so many letters at a time, which bounds the memory.
const PIECE: usize = 32 << 10;
const ROUND: usize = 64 << 10;

/// A prefix of some token. One word holds its four fields.
#[derive(Clone, Copy)]
struct Node(u64);

impl Node {
    const VACANT: Self = Self(0x1ff);

    fn new(letter: u16, back: usize, token: u32) -> Self {
        Self(u64::from(letter) | (back as u64) << 9 | u64::from(token) << 14)
    }

    /// The letter that leads to it. No two nodes have one base, so this also tells its parent.
    #[inline(always)]
    fn letter(self) -> u16 {
        self.0 as u16 & 0x1ff
    }

    /// How many letters it goes past its [`token`](Self::token).
    #[inline(always)]
    fn back(self) -> usize {
        self.0 as usize >> 9 & 0x1f
    }

    /// The longest token on the way to it.
    #[inline(always)]
    fn token(self) -> u32 {
        self.0 as u32 >> 14
    }

    /// Its child for a letter stands so far after this. All leaves have 0, where no child is.
    #[inline(always)]
    fn base(self) -> usize {
        (self.0 >> 32) as usize
    }
}

pub struct Coder {
    nodes: Vec<Node>,
}

/// It has a child for every letter, so that no step stalls.
const ROOT: Node = Node(1 << 32);

/// Coded values, end to end.
#[derive(Default)]
pub struct Coded {
    pub codes: Vec<u8>,
    /// For each value, the length of its part of `codes`, or 0 if it would not shrink.
    pub lengths: Vec<usize>,
}

impl Coder {
    pub fn new(dictionary: &Dictionary) -> Self {
        let mut tokens = Vec::from_iter(dictionary.tokens().zip(0..).filter(|it| !it.0.is_empty()));
        tokens.sort();
        tokens.dedup_by_key(|it| it.0);
        let mut trie = Trie {
            nodes: vec![Node::VACANT; 2 * LETTERS],
            is_base: vec![false; 2 * LETTERS],
            first_free: ROOT.base() + LETTERS,
        };
        for letter in 0..=STOP {
            let token = if letter == STOP { END } else { UNKNOWN };
            trie.nodes[ROOT.base() + usize::from(letter)] = Node::new(letter, 0, token);
        }
        // By depth, which puts the nodes that are used most together. Each comes with its tokens.
        let first_bytes = tokens.chunk_by(|a, b| a.0[0] == b.0[0]);
        let place = |run: &[(&[u8], u32)]| ROOT.base() + usize::from(run[0].0[0]);
        let mut open = VecDeque::from_iter(first_bytes.map(|run| (place(run), 1, run)));
        let mut letters = Vec::new();
        while let Some((at, depth, mut run)) = open.pop_front() {
            let mut node = trie.nodes[at];
            if let Some((&(_, token), longer)) =
                run.split_first().filter(|it| it.0.0.len() == depth)
            {
                (node, run) = (Node::new(node.letter(), 0, token), longer);
            }
            let children = run.chunk_by(|a, b| a.0[depth] == b.0[depth]);
            letters.clear();
            letters.extend(children.clone().map(|run| run[0].0[depth]));
            let base = trie.room_for(&letters);
            trie.nodes[at] = Node(node.0 | (base as u64) << 32);
            for (&letter, run) in letters.iter().zip(children) {
                let at = base + usize::from(letter);
                trie.nodes[at] = Node::new(letter.into(), node.back() + 1, node.token());
                open.push_back((at, depth + 1, run));
            }
        }
        Self { nodes: trie.nodes }
    }

    pub fn code<'a>(&self, values: impl Iterator<Item = &'a [u8]> + Clone) -> Coded {
        let mut pieces = values.clone().flat_map(|value| value.chunks(PIECE));
        let (mut text, mut tokens, mut next) = (Vec::new(), Vec::new(), 0);
        let mut out = Coded::default();
        // Growing by doubling could take twice the largest value.
        let bytes: usize = values.clone().map(<[u8]>::len).sum();
        out.codes.reserve_exact(bytes + 2 * PIECE);
        for value in values {
            let (start, mut is_known) = (out.codes.len(), true);
            for _ in 0..value.len().div_ceil(PIECE) {
                if next == tokens.len() {
                    text.clear();
                    while let Some(piece) = (text.len() < ROUND).then(|| pieces.next()).flatten() {
                        text.extend(piece.iter().map(|&byte| u16::from(byte)));
                        text.push(STOP);
                    }
                    self.parse(&text, &mut tokens);
                    next = 0;
                }
                let own = tokens[next..].split(|&it| it == END).next().unwrap_or(&[]);
                next += own.len() + 1;
                is_known &= !own.contains(&UNKNOWN);
                if out.codes.len() - start < value.len() {
                    (out.codes).extend(own.iter().flat_map(|&it| (it as u16).to_le_bytes()));
                }
            }
            if !is_known || out.codes.len() - start >= value.len() {
                out.codes.truncate(start);
            }
            out.lengths.push(out.codes.len() - start);
        }
        out
    }

    /// Replaces `tokens` by those of `text`, which ends in a [`STOP`].
    fn parse(&self, text: &[u16], tokens: &mut Vec<u32>) {
        let (len, mut end) = (text.len(), 0);
        let mut lanes: [Lane; LANES] = std::array::from_fn(|n| {
            let (start, share) = (end, len * (n + 1) / LANES);
            end = end.max(share);
            while end > 0 && text[end - 1] != STOP {
                end += 1;
            }
            // A token takes a letter at least, so each lane has room in its own stretch.
            Lane {
                node: ROOT,
                at: start,
                out: start,
                start,
                end,
            }
        });
        tokens.resize(len, 0);
        let (nodes, out) = (&self.nodes[..], &mut tokens[..]);
        loop {
            let left = lanes.iter().map(|lane| lane.end - lane.at);
            let steps = left.min().unwrap_or(0);
            if steps == 0 {
                break;
            }
            for _ in 0..steps {
                (lanes.iter_mut()).for_each(|lane| lane.step(nodes, text, out));
            }
        }
        let mut count = 0;
        for mut lane in lanes.into_iter().filter(|lane| lane.start < lane.end) {
            while lane.at < lane.end {
                lane.step(nodes, text, out);
            }
            out[lane.out] = END;
            out.copy_within(lane.start..=lane.out, count);
            count += lane.out + 1 - lane.start;
        }
        tokens.truncate(count);
    }
}

/// A walk through one stretch of the text.
struct Lane {
    node: Node,
    at: usize,
    out: usize,
    start: usize,
    end: usize,
}

impl Lane {
    /// Goes one letter down the trie, or else gives a token and starts again behind it. A branch
    /// here would be guessed wrong at every token.
    #[inline(always)]
    fn step(&mut self, nodes: &[Node], text: &[u16], out: &mut [u32]) {
        let (node, letter) = (self.node, text[self.at]);
        let child = nodes[node.base() + usize::from(letter)];
        let goes_on = child.letter() == letter;
        out[self.out] = node.token();
        self.out += usize::from(!goes_on);
        self.at = select_unpredictable(goes_on, self.at + 1, self.at.wrapping_sub(node.back()));
        self.node = select_unpredictable(goes_on, child, ROOT);
    }
}

/// A double array in the making.
struct Trie {
    nodes: Vec<Node>,
    is_base: Vec<bool>,
    /// Gaps before this are given up.
    first_free: usize,
}

impl Trie {
    /// A new base from which the places of these ascending `letters` are free.
    fn room_for(&mut self, letters: &[u8]) -> usize {
        let Some(&first) = letters.first() else {
            return 0;
        };
        let mut at = self.first_free;
        loop {
            let base = at - usize::from(first);
            if self.nodes.len() < at + LETTERS {
                self.nodes.resize(at + 16 * LETTERS, Node::VACANT);
                self.is_base.resize(self.nodes.len(), false);
            }
            let is_free = |&it: &u8| self.nodes[base + usize::from(it)].0 == Node::VACANT.0;
            if !self.is_base[base] && letters.iter().all(is_free) {
                self.is_base[base] = true;
                // A short search matters more than a dense array.
                self.first_free = self.first_free.max(at.saturating_sub(16));
                return base;
            }
            at += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What the coder should give, found by trying every token.
    fn slowly(tokens: &[Vec<u8>], value: &[u8]) -> Option<Vec<u8>> {
        let mut codes = Vec::new();
        for mut rest in value.chunks(PIECE) {
            while !rest.is_empty() {
                let fitting = (0u16..).zip(tokens).filter(|it| !it.1.is_empty());
                let fitting = fitting.filter(|it| rest.starts_with(it.1));
                let (number, token) = fitting.min_by_key(|it| usize::MAX - it.1.len())?;
                codes.extend(number.to_le_bytes());
                rest = &rest[token.len()..];
            }
        }
        Some(codes).filter(|codes| codes.len() < value.len())
    }

    #[test]
    fn takes_the_longest_token_of_any_dictionary() {
        let (mut rng, mut coded) = (fastrand::Rng::with_seed(1), 0);
        for round in 0..200 {
            let letters = &[0, 255, 1, 254, 97][..1 + round % 5];
            let mut text = |len| {
                let len = rng.usize(..=len);
                Vec::from_iter((0..len).map(|_| letters[rng.usize(..letters.len())]))
            };
            let tokens = Vec::from_iter((0..16 + round).map(|n| text([2, 5, 16][n % 3])));
            let mut values = Vec::from_iter((0..round % 40).map(|_| text(60)));
            values.extend((round % 100 == 1).then(|| text(3 * ROUND)));
            let dictionary = Dictionary::of(&Vec::from_iter(tokens.iter().map(Vec::as_slice)));
            let found = Coder::new(&dictionary).code(values.iter().map(Vec::as_slice));
            let expected = values
                .iter()
                .map(|it| slowly(&tokens, it).unwrap_or_default());
            let expected = Vec::from_iter(expected);
            assert!(
                found
                    .lengths
                    .iter()
                    .copied()
                    .eq(expected.iter().map(Vec::len))
            );
            assert_eq!(found.codes, expected.concat());
            coded += found.codes.len();
        }
        assert!(coded > 20_000);
    }
}
