//! What to search for, and where lines have it.
//!
//! The index only narrows a search down to pages. Its own queries cannot say that AND and NOT are about the lines that
//! are on the screen together.

use std::{iter::Peekable, str::FromStr, vec::IntoIter};

use serde::{Deserialize, Serialize};

use super::{
    transcript::{Line, Track},
    words::words,
};
use crate::basics::text::Invalid;

const CHARS: usize = 500;
const CLAUSES: usize = 32;
const DEPTH: usize = 8;
/// A phrase does not run on over a longer pause.
const PAUSE_MS: u64 = 5000;
/// So many lines can be on the screen before one and after it.
const SCREEN_LINES: usize = 8;

/// Phrases that must all be there, and those that must not.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Clause {
    pub all: Vec<Vec<String>>,
    none: Vec<Vec<String>>,
}

/// Any of its clauses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query(pub Vec<Clause>);

#[derive(PartialEq)]
enum Token {
    Phrase(Vec<String>),
    And,
    Or,
    Not,
    Open,
    Close,
}

type Parsed = Result<Vec<Clause>, &'static str>;

const QUOTES: [char; 8] = ['"', '“', '”', '„', '«', '»', '「', '」'];
const LONG: &str = "it has too many alternatives; search for them one by one";

fn tokens(text: &str) -> Result<Vec<Token>, &'static str> {
    let mut all = Vec::new();
    for (at, part) in text.split(QUOTES).enumerate() {
        if at % 2 == 1 {
            all.push(Token::Phrase(words(part)));
            continue;
        }
        all.extend(part.replace('(', " ( ").replace(')', " ) ").split_whitespace().map(
            |it| match it {
                "AND" => Token::And,
                "OR" => Token::Or,
                "NOT" => Token::Not,
                "(" => Token::Open,
                ")" => Token::Close,
                _ => Token::Phrase(words(it)),
            },
        ));
    }
    all.retain(|it| *it != Token::Phrase(Vec::new()));
    text.matches(QUOTES).count().is_multiple_of(2).then_some(all).ok_or("a quote is not closed")
}

fn join(one: Vec<Clause>, other: Vec<Clause>, is_and: bool) -> Parsed {
    let both = |(a, b): (&Clause, &Clause)| Clause {
        all: [&a.all[..], &b.all].concat(),
        none: [&a.none[..], &b.none].concat(),
    };
    let all: Vec<Clause> = match is_and {
        true => one.iter().flat_map(|a| other.iter().map(move |b| (a, b))).map(both).collect(),
        false => [one, other].concat(),
    };
    Some(all).filter(|it| it.len() <= CLAUSES).ok_or(LONG)
}

/// Under a NOT, AND and OR change places.
struct Parser(Peekable<IntoIter<Token>>);

impl Parser {
    fn any(&mut self, is_negated: bool, depth: usize) -> Parsed {
        let mut clauses = self.all(is_negated, depth)?;
        while self.0.next_if_eq(&Token::Or).is_some() {
            clauses = join(clauses, self.all(is_negated, depth)?, is_negated)?;
        }
        Ok(clauses)
    }

    fn all(&mut self, is_negated: bool, depth: usize) -> Parsed {
        let mut clauses = self.one(is_negated, depth)?;
        while self.0.peek().is_some_and(|it| !matches!(it, Token::Or | Token::Close)) {
            self.0.next_if_eq(&Token::And);
            clauses = join(clauses, self.one(is_negated, depth)?, !is_negated)?;
        }
        Ok(clauses)
    }

    fn one(&mut self, is_negated: bool, depth: usize) -> Parsed {
        match self.0.next() {
            _ if depth > DEPTH => Err("its brackets go too deep"),
            Some(Token::Phrase(it)) if is_negated => {
                Ok(vec![Clause { none: vec![it], all: Vec::new() }])
            }
            Some(Token::Phrase(it)) => Ok(vec![Clause { all: vec![it], none: Vec::new() }]),
            Some(Token::Not) => self.one(!is_negated, depth + 1),
            Some(Token::Open) => {
                let inner = self.any(is_negated, depth + 1)?;
                self.0.next().map(|_| inner).ok_or("a bracket is not closed")
            }
            _ => Err("a word is missing; to look for AND, OR or NOT, put it in quotes"),
        }
    }
}

impl FromStr for Query {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parse = || {
            text.chars().nth(CHARS).map_or(Ok(()), |_| Err("it is over 500 letters long"))?;
            let mut parser = Parser(tokens(text)?.into_iter().peekable());
            let query = Self(parser.any(false, 0)?);
            parser.0.next().map_or(Ok(()), |_| Err("a bracket is not opened"))?;
            let is_open = query.0.iter().any(|it| it.all.is_empty());
            (!is_open)
                .then_some(query)
                .ok_or("NOT needs a word to look for beside it, as in `bridge NOT harbour`")
        };
        parse().map_err(|why| Invalid(format!("the search cannot be read: {why}")))
    }
}

/// The words of some lines, each with its line. A pause has an empty one.
struct Stream(Vec<(String, usize)>);

impl Stream {
    fn of(lines: &[Line]) -> Self {
        let mut all = Vec::new();
        for (at, line) in lines.iter().enumerate() {
            let has_paused =
                lines[..at].last().is_some_and(|it| it.end_ms + PAUSE_MS < line.start_ms);
            all.extend(has_paused.then(|| (String::new(), at)));
            all.extend(words(&line.text).into_iter().map(|it| (it, at)));
        }
        Self(all)
    }

    /// The first line and the last of each place that has a phrase.
    fn find(&self, phrase: &[String]) -> Vec<[usize; 2]> {
        let runs =
            self.0.windows(phrase.len().max(1)).filter(|it| it.iter().map(|it| &it.0).eq(phrase));
        runs.map(|it| [it[0].1, it[it.len() - 1].1]).collect()
    }
}

impl Query {
    /// Words that must follow each other.
    pub fn phrase(text: &str) -> Result<Self, Invalid> {
        if text.contains(QUOTES)
            || text.split_whitespace().any(|it| ["AND", "OR", "NOT"].contains(&it))
        {
            return text.parse();
        }
        format!("\"{text}\"").parse()
    }

    /// Whether one from a peer is within the limits.
    pub fn is_sound(&self) -> bool {
        let phrases = || self.0.iter().flat_map(|it| it.all.iter().chain(&it.none));
        self.0.len() <= CLAUSES
            && self.0.iter().all(|it| !it.all.is_empty())
            && phrases().all(|it| !it.is_empty())
            && phrases().map(Vec::len).sum::<usize>() <= CHARS * CLAUSES
    }

    /// Whether some texts have it, taken together.
    pub fn is_in(&self, texts: &[&str]) -> bool {
        let all = Vec::from_iter(texts.iter().map(|it| words(it)));
        let has = |phrase: &Vec<String>| {
            all.iter().any(|it| it.windows(phrase.len()).any(|it| it == phrase))
        };
        self.0.iter().any(|it| it.all.iter().all(has) && !it.none.iter().any(has))
    }

    /// The time of each cue in which it begins, with the text of all the cues that it runs over.
    pub(super) fn hits(&self, Track { lines, lead, .. }: &Track) -> Vec<(u64, String)> {
        let (stream, mut found) = (Stream::of(lines), Vec::new());
        for clause in &self.0 {
            let [all, none] = [&clause.all, &clause.none]
                .map(|it| Vec::from_iter(it.iter().map(|it| stream.find(it))));
            let Some((places, others)) = all.split_first() else { continue };
            for &[first, last] in places {
                let shown = lines[first].start_ms..lines[last].end_ms;
                let is_beside = |it: &&[usize; 2]| {
                    lines[it[0]].start_ms < shown.end && shown.start < lines[it[1]].end_ms
                };
                let beside = |places: &Vec<[usize; 2]>| {
                    let near = &places[places.partition_point(|it| it[1] + SCREEN_LINES < first)..];
                    near.iter()
                        .take_while(|it| it[0] <= last + SCREEN_LINES)
                        .find(is_beside)
                        .copied()
                };
                let widen = |all: [usize; 2], it| {
                    beside(it).map(|it| [all[0].min(it[0]), all[1].max(it[1])])
                };
                let whole = others.iter().try_fold([first, last], widen);
                let whole =
                    whole.filter(|it| it[1] >= *lead && none.iter().all(|it| beside(it).is_none()));
                found.extend(whole.map(|it| (lines[first].start_ms, it)));
            }
        }
        let text = |(time_ms, [first, last]): (u64, [usize; 2])| {
            let is_with = |line: usize| move |it: &&Line| it.start_ms == lines[line].start_ms;
            let before = lines[..first].iter().rev().take_while(is_with(first)).count();
            let after = lines[last..].iter().take_while(is_with(last)).count();
            (
                time_ms,
                Vec::from_iter(lines[first - before..last + after].iter().map(|it| &*it.text))
                    .join(" "),
            )
        };
        found.into_iter().map(text).collect()
    }
}
