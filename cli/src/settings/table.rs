//! Reads a TOML table as the options of a command, so that a key means just what its flag does.

use anyhow::{Result, anyhow, bail};
use clap::{Arg, ArgAction, Parser};
use toml::{Table, Value};

pub(super) fn key(arg: &Arg) -> String {
    arg.get_long().unwrap_or(arg.get_id().as_str()).replace('-', "_")
}

pub(super) fn is_list(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

pub(super) fn nearest(name: &str, known: impl Iterator<Item = String>) -> String {
    let likeness = |it: &String| strsim::jaro_winkler(&name.to_lowercase(), it);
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
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    Ok(match (arg.get_long(), arg.get_action(), value) {
        (Some(long), ArgAction::SetTrue, Value::Boolean(is_set)) => {
            Vec::from_iter(is_set.then(|| format!("--{long}")))
        }
        (_, ArgAction::SetTrue, _) => bail!("write true or false, with no quotes"),
        (Some(long), ..) => vec![format!("--{long}={text}")],
        (None, ..) => vec!["--".into(), text],
    })
}

/// `others` are keys that the caller has taken out. `spell` gives a key as the user wrote it.
/// No error shows a value, as that may be a URL with a password.
pub(super) fn parse<T: Parser>(
    table: &Table,
    others: &[&str],
    spell: impl Fn(&str) -> String,
) -> Result<T> {
    let command = T::command().no_binary_name(true);
    let (mut line, mut seen) = (Vec::new(), Vec::new());
    for (name, value) in table {
        let Some(arg) = command.get_arguments().find(|arg| key(arg) == name.replace('-', "_"))
        else {
            let known =
                command.get_arguments().map(key).chain(others.iter().map(|it| it.to_string()));
            let nearest = nearest(name, known);
            bail!("there is no key `{}`; the nearest is `{nearest}`", name.escape_debug());
        };
        anyhow::ensure!(!seen.contains(&key(arg)), "{} is given twice", spell(name));
        let words = words(arg, value).map_err(|error| anyhow!("{}: {error}", spell(name)))?;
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
            bail!("{}: {why}", spell(name));
        }
        line.push((arg.is_positional(), words));
        seen.push(key(arg));
    }
    if let Some(arg) =
        command.get_arguments().find(|arg| arg.is_required_set() && !seen.contains(&key(arg)))
    {
        bail!("{} is missing", spell(&key(arg)));
    }
    line.sort_by_key(|(is_positional, _)| *is_positional);
    Ok(T::from_arg_matches(
        &command.try_get_matches_from(line.into_iter().flat_map(|(_, words)| words))?,
    )?)
}
