use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use fastrand::Rng;
use serde::{
    Deserialize, Serialize,
    de::IgnoredAny,
    ser::{SerializeMap, SerializeSeq},
};

use super::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Signed(i64),
    Unsigned(u64),
    Pair(f64, bool),
    Named { text: String, letter: Option<char> },
    List(Vec<Tree>),
    Table(BTreeMap<String, Tree>),
}

fn tree(rng: &mut Rng, depth: usize) -> Tree {
    let text = |rng: &mut Rng| (0..rng.usize(..40)).map(|_| rng.char(..)).collect();
    match rng.u8(..if depth == 0 { 5 } else { 7 }) {
        0 => Tree::Leaf,
        1 => Tree::Signed(rng.i64(..) >> rng.u32(..64)),
        2 => Tree::Unsigned(rng.u64(..) >> rng.u32(..64)),
        3 => Tree::Pair(rng.f64(), rng.bool()),
        4 => Tree::Named {
            text: text(rng),
            letter: rng.bool().then(|| rng.char(..)),
        },
        5 => Tree::List((0..rng.usize(..18)).map(|_| tree(rng, depth - 1)).collect()),
        _ => Tree::Table(
            (0..rng.usize(..4))
                .map(|_| (text(rng), tree(rng, depth - 1)))
                .collect(),
        ),
    }
}

fn nested(depth: usize) -> Vec<u8> {
    [vec![0x91; depth], vec![0xc0]].concat()
}

fn message<T: std::fmt::Debug>(outcome: Result<T, ParcelError>) -> String {
    outcome.unwrap_err().to_string()
}

#[test]
fn values_come_back_as_they_went() {
    for seed in 0..1000 {
        let tree = tree(&mut Rng::with_seed(seed), 2);
        let bytes = serialize(&tree).unwrap();
        assert_eq!(validate(&bytes), Ok(()), "seed {seed}");
        assert_eq!(deserialize(&bytes), Ok(tree), "seed {seed}");
    }
}

#[test]
fn names_are_symbols_and_strings_serve_for_them() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Job {
        id: u8,
        on: Tree,
    }
    let job = Job {
        id: 7,
        on: Tree::Leaf,
    };
    assert_eq!(
        serialize(&job).unwrap(),
        b"\x82\xd5\0id\x07\xd5\0on\xd6\0Leaf"
    );
    assert_eq!(
        deserialize(b"\x83\xa2on\xa4Leaf\xa1x\x91\xc0\xa2id\x07"),
        Ok(job)
    );
}

#[test]
fn every_spelling_of_a_length_is_read() {
    for len in [0, 1, 2, 4, 8, 15, 16, 31, 32, 255, 256, 65_535, 65_536] {
        let bytes = vec![b'a'; len];
        for token in [
            Token::Text(&bytes),
            Token::Binary(&bytes),
            Token::Symbol(&bytes),
        ] {
            let mut out = Vec::new();
            write(&mut out, token).unwrap();
            assert_eq!((validate(&out), Reader(&out).token()), (Ok(()), Ok(token)));
        }
        let table: BTreeMap<_, _> = (0..len).zip(bytes.clone()).collect();
        let both = serialize(&(&bytes, &table)).unwrap();
        assert_eq!(deserialize(&both), Ok((bytes, table)));
    }
}

#[test]
fn binary_reads_as_a_slice_or_a_vec() {
    assert_eq!(deserialize(b"\xc4\x02\xff\0"), Ok(&b"\xff\0"[..]));
    assert_eq!(deserialize(b"\xc4\x02\xff\0"), Ok(vec![255_u8, 0]));
}

#[test]
fn a_wrong_or_missing_length_is_put_right() {
    struct Twenty(Option<usize>);
    impl Serialize for Twenty {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            let mut list = to.serialize_seq(self.0)?;
            (0..20).try_for_each(|number| list.serialize_element(&number))?;
            list.end()
        }
    }
    let right = serialize(&[Twenty(Some(20)), Twenty(Some(20))]);
    assert_eq!(serialize(&[Twenty(None), Twenty(Some(100_000))]), right);
}

#[test]
fn a_wayward_serialize_gives_valid_bytes_or_an_error() {
    /// Makes random calls, and ignores their errors.
    struct Wayward(u64);
    impl Serialize for Wayward {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            let rng = &mut Rng::with_seed(self.0);
            match rng.u8(..10) {
                0 => to.serialize_u128(u128::MAX),
                1 | 2 => {
                    let mut list = to.serialize_seq(Some(rng.usize(..3)))?;
                    (0..rng.u8(..3)).for_each(|_| _ = list.serialize_element(&Self(rng.u64(..))));
                    list.end()
                }
                3 | 4 => {
                    let mut table = to.serialize_map(None)?;
                    for _ in 0..rng.u8(..5) {
                        _ = match rng.bool() {
                            true => table.serialize_key(&Self(rng.u64(..))),
                            false => table.serialize_value(&Self(rng.u64(..))),
                        };
                    }
                    table.end()
                }
                _ => to.serialize_str("é"),
            }
        }
    }
    let written: Vec<_> = (0..5000)
        .flat_map(|seed| serialize(&Wayward(seed)))
        .collect();
    written
        .iter()
        .for_each(|bytes| assert_eq!(validate(bytes), Ok(()), "{bytes:x?}"));
    assert!(written.len() < 4500, "some must fail");
    assert!(
        written.iter().any(|bytes| bytes[0] == 0x82),
        "some have two pairs"
    );
}

#[test]
fn wide_integers_pass_only_if_they_fit() {
    let fitting = (i128::from(i64::MIN), i128::from(u64::MAX));
    assert_eq!(deserialize(&serialize(&fitting).unwrap()), Ok(fitting));
    assert!(message(serialize(&(fitting.0 - 1))).contains("64 bits"));
    assert!(message(serialize(&(fitting.1 + 1))).contains("64 bits"));
}

#[test]
fn each_flaw_is_named() {
    let flawed: [(&[u8], _); 14] = [
        (b"", Flaw::Truncated),
        (b"\xa3ab", Flaw::Truncated),
        (b"\x81\x01", Flaw::Truncated),
        (b"\xdd\xff\xff\xff\xff\xc0", Flaw::Truncated),
        (b"\xc0\xc0", Flaw::Trailing),
        (b"\xc1", Flaw::UnknownType),
        (b"\xd6\x03\0\0\0\0", Flaw::UnknownType),
        (b"\xd6\x01\0\0\0\0", Flaw::UnknownType),
        (b"\xd4\x02x", Flaw::UnknownType),
        (b"\xd5\xff\0\0", Flaw::BadTime),
        (b"\xd7\xff\xee\x6b\x28\0\0\0\0\0", Flaw::BadTime),
        (b"\x91\xa1\xff", Flaw::NotUtf8),
        (b"\xd4\0\xff", Flaw::NotUtf8),
        (&nested(MAX_DEPTH + 1), Flaw::TooDeep),
    ];
    for (bytes, flaw) in flawed {
        assert_eq!(validate(bytes), Err(flaw), "{bytes:x?}");
    }
}

#[test]
fn the_wrong_type_is_a_clear_error() {
    assert!(message(deserialize::<u8>(b"\xa2hi")).contains("string \"hi\", expected u8"));
    assert!(message(deserialize::<(u8,)>(b"\x92\x01\x02")).contains("invalid length 2"));
    assert!(message(deserialize::<Tree>(b"\x05")).contains("expected enum Tree"));
}

#[test]
fn nothing_recurses_without_limit() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Chain(Vec<Option<Chain>>);
    #[derive(Debug, Deserialize)]
    struct Endless(#[allow(dead_code)] Option<Box<Endless>>);

    let deepest: Chain = deserialize(&nested(MAX_DEPTH)).unwrap();
    assert_eq!(validate(&nested(MAX_DEPTH)), Ok(()));
    assert_eq!(serialize(&deepest), Ok(nested(MAX_DEPTH)));
    assert!(message(serialize(&[deepest])).contains("128 deep"));
    assert!(message(deserialize::<IgnoredAny>(&nested(1_000_000))).contains("128 deep"));
    assert!(message(deserialize::<Endless>(b"\x01")).contains("128 deep"));
}

#[test]
fn a_system_time_is_a_timestamp_in_its_shortest_spelling() {
    let spellings: [(_, _, &[u8]); 3] = [
        (1, 0, b"\xd6\xff\0\0\0\x01"),
        (1, 1, b"\xd7\xff\0\0\0\x04\0\0\0\x01"),
        (1 << 34, 2, b"\xc7\x0c\xff\0\0\0\x02\0\0\0\x04\0\0\0\0"),
    ];
    for (seconds, nanoseconds, bytes) in spellings {
        let time = UNIX_EPOCH + Duration::new(seconds, nanoseconds);
        assert_eq!(serialize(&time).unwrap(), bytes);
        assert_eq!((validate(bytes), deserialize(bytes)), (Ok(()), Ok(time)));
    }
    assert!(message(deserialize::<SystemTime>(&written(&[Token::Time(-1, 0)]))).contains("1970"));
}

#[test]
fn another_struct_of_that_name_stays_a_hash() {
    #[derive(Serialize)]
    struct SystemTime {
        day: u8,
    }
    assert_eq!(
        serialize(&SystemTime { day: 1 }).unwrap(),
        b"\x81\xc7\x03\0day\x01"
    );
}

#[test]
fn binary_is_written_as_one_string_and_read_from_either_kind() {
    assert_eq!(serialize(&Binary([255, 0])).unwrap(), b"\xc4\x02\xff\0");
    assert_eq!(deserialize(b"\xc4\x01\xff"), Ok(Binary(vec![255])));
    assert_eq!(deserialize(b"\xa1a"), Ok(Binary(vec![b'a'])));
}

#[test]
fn an_error_names_its_field() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Order<N> {
        lines: Vec<BTreeMap<String, N>>,
    }
    fn order<N>(count: N) -> Order<N> {
        let lines = vec![BTreeMap::new(), BTreeMap::from([("tea".into(), count)])];
        Order { lines }
    }
    let place = r#" at [:lines][1]["tea"]"#;
    assert!(message(serialize(&order(u128::MAX))).ends_with(place));
    assert!(message(deserialize::<Order<u8>>(&serialize(&order(-1)).unwrap())).ends_with(place));
}

#[test]
fn only_the_fields_that_are_named_must_be_readable() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Job {
        id: u8,
        #[serde(deserialize_with = "handle")]
        reply: HandleIndex,
    }
    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(tag = "kind")]
    enum Buffered {
        Job(Job),
    }
    #[derive(Debug, Deserialize)]
    struct Greedy {
        #[serde(rename = "user")]
        _user: BTreeMap<String, u8>,
    }
    fn handle<'de, D: serde::Deserializer<'de>>(from: D) -> Result<HandleIndex, D::Error> {
        HandleIndex::read(from, "a handle")
    }
    let fields = [
        ("kind", Token::Symbol(b"Job")),
        ("user", Token::Opaque(b"an instance of User")),
        ("id", Token::Unsigned(1)),
        ("reply", Token::Handle(2)),
    ];
    let fields = fields.map(|(name, value)| [Token::Symbol(name.as_bytes()), value]);
    let bytes = written(&[&[Token::Hash(4)], fields.as_flattened()].concat());
    let job = || Job {
        id: 1,
        reply: HandleIndex(2),
    };
    assert_eq!(deserialize(&bytes), Ok(job()));
    assert_eq!(deserialize(&bytes), Ok(Buffered::Job(job())));
    assert_eq!(
        message(deserialize::<Greedy>(&bytes)),
        "native code can't read an instance of User at [:user]"
    );
}

#[test]
fn a_handle_is_valid_only_beside_its_container_and_is_no_number() {
    let bytes = serialize(&HandleIndex(1)).unwrap();
    assert_eq!(validate_with_handles(&bytes, 1), Err(Flaw::UnknownType));
    assert_eq!(validate_with_handles(&bytes, 2), Ok(()));
    assert_eq!(
        message(deserialize::<u32>(&bytes)),
        "invalid type: a container, expected u32"
    );
}

fn written(tokens: &[Token<'_>]) -> Vec<u8> {
    let mut out = Vec::new();
    tokens.iter().for_each(|&it| write(&mut out, it).unwrap());
    out
}

/// Any plain value, read in full, which an `IgnoredAny` isn't.
#[derive(Deserialize)]
#[serde(untagged)]
#[allow(dead_code, reason = "only the reading matters")]
enum Walked {
    Any(IgnoredAny),
}

/// The validator and the deserializer walk the bytes in their own ways, and must agree.
#[test]
fn damaged_bytes_are_an_error_or_a_value_and_never_a_panic() {
    let mut passed = 0;
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let mut bytes = serialize(&tree(rng, 2)).unwrap();
        for _ in 0..10 {
            let at = rng.usize(..=bytes.len());
            match rng.u8(..8) {
                0 => bytes.truncate(at),
                1 => bytes.insert(at, rng.u8(0xc0..0xe0)),
                2 => bytes = (0..rng.usize(..6)).map(|_| rng.u8(..)).collect(),
                _ => _ = bytes.get_mut(at).map(|byte| *byte ^= 1 << rng.u8(..8)),
            }
            let valid = validate(&bytes).is_ok();
            let walked = deserialize::<Walked>(&bytes).is_ok();
            // Only the deserializer takes the first two, and only the validator the third.
            let mut tokens = Reader(&bytes);
            let is_special = std::iter::from_fn(|| tokens.token().ok()).any(|it| {
                matches!(
                    it,
                    Token::Handle(_) | Token::Opaque(_) | Token::Time(..0, _)
                )
            });
            assert!(walked == valid || is_special, "seed {seed}");
            assert!(deserialize::<Tree>(&bytes).is_err() || valid, "seed {seed}");
            passed += usize::from(valid);
        }
    }
    assert!(
        (1000..19_000).contains(&passed),
        "{passed} of 20,000 passed"
    );
}
