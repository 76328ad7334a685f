//! The request that the arguments describe, as curl would send it. No message repeats a value,
//! since it could be a token.

use std::io::{Read, Write};

use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use crate::analysis::Request;
use crate::auth::{AUXILIARY, DPOP};
use crate::cli::common::ConfigFile;
use crate::cli::token_text::{find_token, is_wrapped};
use crate::jose::pem_blocks;
use crate::text::{Digest, decode_text, sha256};

const LARGEST_INPUT: u64 = 1 << 30;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    pub(super) file: ConfigFile,
    /// The method [default: GET, or POST with --data]
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    method: Option<http::Method>,
    /// 'Name: value', or @FILE with one header on each line (@- is standard input)
    #[arg(short = 'H', long = "header", value_name = "HEADER")]
    headers: Vec<String>,
    /// A file with the primary token, or with a token endpoint's JSON answer (- is standard input)
    #[arg(long, value_name = "FILE")]
    token: Option<String>,
    /// A file with auxiliary tokens, one on each line (- is standard input)
    #[arg(long, value_name = "FILE")]
    auxiliary: Vec<String>,
    /// The body, or @FILE (@- is standard input)
    #[arg(short, long, value_name = "TEXT", allow_hyphen_values = true)]
    data: Option<String>,
    /// The client's certificate, as PEM, for a token that is bound to it
    #[arg(long, value_name = "FILE")]
    cert: Option<String>,
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
    /// As a client would call the gateway
    url: String,
}

pub(super) fn build(arguments: &Arguments) -> Result<Request, String> {
    let usual = if arguments.data.is_some() {
        Method::POST
    } else {
        Method::GET
    };
    let mut headers = HeaderMap::new();
    let add = |headers: &mut HeaderMap, name: HeaderName, value: &str| {
        let value = HeaderValue::from_str(value.trim())
            .map_err(|_| format!("the value of the header {name} has a control character"))?;
        headers
            .try_append(name, value)
            .map(drop)
            .map_err(|_| "there are too many headers".to_owned())
    };
    for argument in &arguments.headers {
        for line in argument
            .strip_prefix('@')
            .map_or_else(|| Ok(vec![argument.clone()]), lines)?
        {
            let header = line
                .split_once(':')
                .and_then(|(name, value)| Some((name.trim().parse().ok()?, value)));
            let (name, value) =
                header.ok_or("a header is not written as 'Name: value'; for a file with a bare token, use --token")?;
            add(&mut headers, name, value)?;
        }
    }
    if let Some(file) = &arguments.token {
        let has_proof = headers.contains_key(DPOP);
        let line = with_scheme(&primary_token(file)?);
        let line = if has_proof {
            line.replacen("Bearer ", "DPoP ", 1)
        } else {
            line
        };
        add(&mut headers, header::AUTHORIZATION, &line)?;
    }
    for file in &arguments.auxiliary {
        lines(file)?
            .iter()
            .try_for_each(|token| add(&mut headers, AUXILIARY, &with_scheme(token)))?;
    }

    let data = arguments.data.as_deref();
    let body = data.map(|data| data.strip_prefix('@').map_or_else(|| Ok(data.into()), read));
    let method = arguments.method.clone().unwrap_or(usual);
    Request::new(method, &arguments.url, headers, body.transpose()?.map(Into::into))
}

pub(super) fn certificate(arguments: &Arguments) -> Result<Option<Digest>, String> {
    let Some(file) = &arguments.cert else {
        return Ok(None);
    };
    let blocks = pem_blocks(&lines(file)?.join("\n")).unwrap_or_default();
    let first = blocks.iter().find(|block| block.tag() == "CERTIFICATE");
    Ok(Some(sha256(
        first.ok_or("--cert needs a PEM file with a certificate")?.contents(),
    )))
}

/// Reads the token from any kind of file that `init` accepts.
fn primary_token(file: &str) -> Result<String, String> {
    let mut token = lines(file)?.join("\n");
    if is_wrapped(&token) {
        token = find_token(&token)?;
        // A client that sends the whole file is refused, whatever the report says.
        let _ = writeln!(
            std::io::stderr(),
            "note: the file holds more than the token; a client must send the token alone"
        );
    }
    if token.is_empty() || token.contains('\n') {
        return Err("--token needs a file with one token on one line".into());
    }
    Ok(token)
}

fn with_scheme(token: &str) -> String {
    if token.contains([' ', '\t']) {
        token.into()
    } else {
        format!("Bearer {token}")
    }
}

fn lines(file: &str) -> Result<Vec<String>, String> {
    let text = decode_text(read(file)?).map_err(|line| format!("{file}:{line}: this is not UTF-8 or UTF-16 text"))?;
    Ok(text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .map(str::to_owned)
        .collect())
}

fn read(file: &str) -> Result<Vec<u8>, String> {
    if file.starts_with("eyJ") {
        return Err(
            "a token stands where a file's name belongs; put it in a file, or pass it on standard input".into(),
        );
    }
    let mut bytes = Vec::new();
    let outcome = match file {
        "-" => std::io::stdin().take(LARGEST_INPUT + 1).read_to_end(&mut bytes),
        _ => std::fs::File::open(file).and_then(|file| file.take(LARGEST_INPUT + 1).read_to_end(&mut bytes)),
    };
    match outcome {
        Ok(length) if length as u64 > LARGEST_INPUT => Err(format!("{file} is larger than 1 GiB")),
        Ok(_) => Ok(bytes),
        Err(error) => Err(format!("cannot read {file}: {error}")),
    }
}
