//! Which cluster a member belongs to, so that the logs of two clusters never merge.
//!
//! [`cluster_id`] has the id and the safety argument. The [`binder`] adopts a leader's id, and binds
//! it, as the [`rules`] allow. Messages from a member that is bound to another id are then refused by
//! the [`gate`](super::rpc::gate).

pub(super) mod binder;
mod cluster_id;
pub(super) mod rules;

pub(crate) use cluster_id::{ClusterId, IdBinding, Identity, PROTOCOL_VERSION};
