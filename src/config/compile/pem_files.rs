//! Certificates and private keys in PEM files.

use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::loader::{Document, Loader};
use crate::config::read::fault::Fault;
use crate::config::read::place::At;
use crate::config::read::value::Text;
use crate::jose::pem_blocks;

impl Loader<'_> {
    /// Reads a file's certificates, of which there must be at least one.
    pub(super) fn certificates(&mut self, at: &At, name: &str) -> Option<Vec<CertificateDer<'static>>> {
        let document = self.read_secret(at, name)?;
        self.accept(certificates(&document))
    }

    pub(super) fn extra_roots(&mut self, at: &At, name: Option<&Text>) -> Vec<CertificateDer<'static>> {
        name.and_then(|name| self.certificates(&at.join("ca_file"), name))
            .unwrap_or_default()
    }

    pub(super) fn private_key(&mut self, at: &At, name: &str) -> Option<PrivateKeyDer<'static>> {
        let document = self.read_secret(at, name)?;
        self.accept(private_key(&document))
    }
}

fn blocks(document: &Document) -> Result<Vec<pem::Pem>, Fault> {
    pem_blocks(&document.text).ok_or_else(|| {
        document.fault(
            "a PEM block is damaged or cut short",
            "copy it again, from its BEGIN line to its END line",
        )
    })
}

fn certificates(document: &Document) -> Result<Vec<CertificateDer<'static>>, Fault> {
    let blocks = blocks(document)?
        .into_iter()
        .filter(|block| block.tag() == "CERTIFICATE");
    let chain: Vec<CertificateDer<'static>> = blocks.map(|block| block.into_contents().into()).collect();
    if chain.is_empty() {
        return Err(document.fault(
            "it holds no certificate",
            "name a PEM file with a BEGIN CERTIFICATE block",
        ));
    }
    if chain.iter().all(|der| x509_parser::parse_x509_certificate(der).is_ok()) {
        Ok(chain)
    } else {
        Err(document.fault("a certificate in it is damaged", "export it again as PEM"))
    }
}

fn private_key(document: &Document) -> Result<PrivateKeyDer<'static>, Fault> {
    let mut keys = blocks(document)?
        .into_iter()
        .filter(|block| block.tag().ends_with("PRIVATE KEY"));
    let block = match (keys.next(), keys.next()) {
        (Some(block), None) => block,
        (None, _) => {
            return Err(document.fault(
                "it holds no private key",
                "name a PEM file with a BEGIN PRIVATE KEY block",
            ));
        }
        (Some(_), Some(_)) => return Err(document.fault("it holds several private keys", "keep one in each file")),
    };
    let der = block.contents().to_vec();
    let convert = "write it as plain PKCS#8: openssl pkey -in FILE -out NEW";
    match block.tag() {
        tag if tag.starts_with("ENCRYPTED") || block.headers().get("DEK-Info").is_some() => {
            Err(document.fault("the private key is protected by a passphrase", convert))
        }
        "PRIVATE KEY" => Ok(PrivateKeyDer::Pkcs8(der.into())),
        "RSA PRIVATE KEY" => Ok(PrivateKeyDer::Pkcs1(der.into())),
        "EC PRIVATE KEY" => Ok(PrivateKeyDer::Sec1(der.into())),
        _ => Err(document.fault("the private key is not PKCS#8, PKCS#1 or SEC1", convert)),
    }
}
