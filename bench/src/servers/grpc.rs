//! Just enough gRPC and protobuf for etcd's `Put` and `Status`, so that no `protoc` is needed.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use h2::client::SendRequest;
use protobuf::well_known_types::Empty;
use protobuf::{Message, UnknownFields};

use super::connection::dial;

/// A flag for compression, and a length.
const PREFIX_BYTES: usize = 5;

/// The default of 64 KiB has no room for hundreds of replies at once.
const WINDOW_BYTES: u32 = 16 << 20;

/// One HTTP/2 connection, which its clones share.
#[derive(Clone)]
pub struct Channel {
    address: SocketAddr,
    sender: SendRequest<Bytes>,
}

impl Channel {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let stream = dial(address).await?;
        let mut builder = h2::client::Builder::new();
        builder.initial_connection_window_size(WINDOW_BYTES);
        let (sender, connection) = builder.handshake(stream).await?;
        tokio::spawn(connection);
        Ok(Self { address, sender })
    }

    /// Calls `method` with a message whose fields, numbered from 1, are these bytes.
    pub async fn call(&self, method: &str, fields: &[&[u8]]) -> Result<Fields> {
        let request = http::Request::post(format!("http://{}/{method}", self.address))
            .header("content-type", "application/grpc")
            .header("te", "trailers");
        let mut sender = self.sender.clone().ready().await?;
        let (response, mut stream) = sender.send_request(request.body(())?, false)?;
        stream.send_data(encode(fields)?, true)?;

        let (head, mut body) = response.await?.into_parts();
        let mut reply = Vec::new();
        while let Some(data) = body.data().await.transpose()? {
            body.flow_control().release_capacity(data.len())?;
            reply.extend_from_slice(&data);
        }
        // A failure may come as headers alone.
        let trailers = body.trailers().await?.unwrap_or(head.headers);
        let succeeded = trailers.get("grpc-status").is_some_and(|status| status == "0");
        ensure!(succeeded, "{method} failed: {trailers:?}");
        Fields::decode(reply.get(PREFIX_BYTES..).context("a reply has no message")?)
    }
}

fn encode(fields: &[&[u8]]) -> Result<Bytes> {
    let mut message = Empty::new();
    for (number, field) in (1..).zip(fields) {
        message.unknown_fields.add_length_delimited(number, field.to_vec());
    }
    let mut frame = vec![0];
    frame.extend(message.compute_size().to_be_bytes());
    message.write_to_vec(&mut frame)?;
    Ok(frame.into())
}

/// A message read without its schema.
pub struct Fields(UnknownFields);

impl Fields {
    fn decode(bytes: &[u8]) -> Result<Self> {
        Ok(Self(Empty::parse_from_bytes(bytes)?.unknown_fields))
    }

    /// A field that is left out is 0.
    pub fn integer(&self, number: u32) -> u64 {
        self.0.get(number).and_then(|values| values.varint.last().copied()).unwrap_or(0)
    }

    pub fn message(&self, number: u32) -> Result<Self> {
        match self.0.get(number).and_then(|values| values.length_delimited.last()) {
            Some(bytes) => Self::decode(bytes),
            None => bail!("a reply has no field {number}"),
        }
    }
}
