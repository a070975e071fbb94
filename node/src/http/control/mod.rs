//! The control API, under `/api/v1`.

mod catalogue;
mod channels;
mod grants;
mod guides;
mod items;
mod keeping;
mod lineups;
mod logbook;
mod node;
mod orders;
mod recordings;
mod sources;
mod subscriptions;
mod viewers;
mod viewing;

pub(crate) use catalogue::CatalogueRoutes;
pub(crate) use channels::ChannelRoutes;
pub(crate) use grants::GrantRoutes;
pub(crate) use guides::GuideRoutes;
pub(crate) use items::ItemRoutes;
pub(crate) use keeping::KeepingRoutes;
pub(crate) use lineups::ListRoutes;
pub(crate) use logbook::LogbookRoutes;
pub(crate) use node::NodeRoutes;
pub(crate) use orders::OrderRoutes;
pub(crate) use recordings::RecordingRoutes;
pub(crate) use sources::SourceRoutes;
pub(crate) use subscriptions::SubscriptionRoutes;
pub(crate) use viewers::ViewerRoutes;
pub(crate) use viewing::ViewingRoutes;
