//! Reads a TOML table as the options of a command, so that a key means just what its flag does.

use std::{any::TypeId, path::PathBuf};

use anyhow::{Result, anyhow, bail};
use clap::{Arg, ArgAction, Parser};
use toml::{Table, Value};

use super::options::switch;

/// A key as it was written, or none for the table as a whole, and what is wrong with it.
pub(super) struct Fault(pub String, pub String);

/// A key in any letter case, and with any mark between its words.
pub(super) fn fold(name: &str) -> String {
    name.trim().to_lowercase().replace(['-', ' '], "_")
}

pub(super) fn key(arg: &Arg) -> String {
    arg.get_long().unwrap_or(arg.get_id().as_str()).replace('-', "_")
}

pub(super) fn is_list(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

pub(super) fn nearest(name: &str, known: impl Iterator<Item = String>) -> String {
    let name = name.to_lowercase();
    let is_place = ["url", "source", "file", "list", "m3u"].contains(&&*name);
    let likeness =
        |it: &String| if is_place && it == "from" { 1.0 } else { strsim::jaro_winkler(&name, it) };
    known.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}

/// The words on a command line for one value of a key.
fn words(arg: &Arg, value: &Value) -> Result<Vec<String>> {
    let text = match value {
        Value::Array(values) if is_list(arg) => {
            return Ok(values
                .iter()
                .map(|it| words(arg, it))
                .collect::<Result<Vec<_>>>()?
                .concat());
        }
        Value::Array(_) => bail!("it takes one value, not a list"),
        Value::Table(_) => bail!("it takes a value, not a table"),
        // Spaces may be part of a secret or of a path.
        Value::String(text)
            if arg.get_value_parser().type_id() == TypeId::of::<PathBuf>()
                || key(arg).ends_with("secret") =>
        {
            text.clone()
        }
        Value::String(text) => text.trim().into(),
        other => other.to_string(),
    };
    Ok(match (arg.get_long(), arg.get_action()) {
        (Some(long), ArgAction::SetTrue) => {
            Vec::from_iter(switch(&text).map_err(|why| anyhow!(why))?.then(|| format!("--{long}")))
        }
        (Some(long), _) => vec![format!("--{long}={text}")],
        (None, _) => vec!["--".into(), text],
    })
}

/// `others` are keys that the caller has taken out. `spell` gives a key as the user wrote it.
/// No error shows a value, as that may be a URL with a password.
pub(super) fn parse<T: Parser>(
    table: &Table,
    others: &[&str],
    spell: impl Fn(&str) -> String,
) -> Result<T, Fault> {
    let command = T::command().no_binary_name(true);
    let (mut line, mut seen) = (Vec::new(), Vec::new());
    for (name, value) in table {
        let fault = |why: String| Fault(name.clone(), why);
        let is_named = |arg: &&Arg| {
            key(arg) == fold(name)
                || arg.get_all_aliases().unwrap_or_default().contains(&&*fold(name))
        };
        let Some(arg) = command.get_arguments().find(is_named) else {
            let known =
                command.get_arguments().map(key).chain(others.iter().map(|it| it.to_string()));
            let nearest = nearest(name, known);
            return Err(fault(format!(
                "there is no key `{}`; the nearest is `{nearest}`",
                name.escape_debug()
            )));
        };
        if seen.contains(&key(arg)) {
            return Err(fault(format!("{} is given twice", spell(name))));
        }
        let words =
            words(arg, value).map_err(|error| fault(format!("{}: {error}", spell(name))))?;
        let alone =
            command.clone().mut_args(|arg| arg.required(false)).try_get_matches_from(&words);
        if let Err(error) = alone {
            let choices: Vec<String> =
                arg.get_possible_values().iter().map(|it| it.get_name().into()).collect();
            let why = match std::error::Error::source(&error) {
                Some(cause) => cause.to_string(),
                None if choices.is_empty() => "it needs a value".into(),
                None => format!("write {}", choices.join(" or ")),
            };
            return Err(fault(format!("{}: {why}", spell(name))));
        }
        line.push((arg.is_positional(), words));
        seen.push(key(arg));
    }
    if let Some(arg) =
        command.get_arguments().find(|arg| arg.is_required_set() && !seen.contains(&key(arg)))
    {
        return Err(Fault(String::new(), format!("{} is missing", spell(&key(arg)))));
    }
    line.sort_by_key(|(is_positional, _)| *is_positional);
    let matches = command.try_get_matches_from(line.into_iter().flat_map(|(_, words)| words));
    matches
        .and_then(|it| T::from_arg_matches(&it))
        .map_err(|error| Fault(String::new(), error.kind().to_string()))
}
