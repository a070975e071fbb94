// Lets hls.js begin an hour of the archive from its first minutes. The node may have to ask peers for
// the headers of each slice in a playlist, and an hour of those would hold up the picture.

/** @import { Loader, LoaderCallbacks, LoaderConfiguration, LoaderContext, PlaylistLoaderConstructor } from "hls.js" */

export const FIRST_S = 180;

/**
 * A playlist loader that first gives those minutes as a playlist that grows, and then the whole.
 * @param {typeof import("hls.js").default} Hls
 * @param {() => void} onWhole
 * @returns {PlaylistLoaderConstructor}
 */
export function growingLoader(Hls, onWhole) {
  let hasBegun = false;
  /** @type {new (config: import("hls.js").HlsConfig) => Loader<LoaderContext>} */
  const Usual = Hls.DefaultConfig.loader;
  class Growing extends Usual {
    /**
     * @override
     * @param {LoaderContext} context
     * @param {LoaderConfiguration} config
     * @param {LoaderCallbacks<LoaderContext>} callbacks
     * @returns {void}
     */
    load(context, config, callbacks) {
      const isFirst = !hasBegun;
      /** @type {typeof callbacks.onSuccess} */
      const onSuccess = (response, stats, _, details) => {
        hasBegun = true;
        // Both begin with the same segment, but the node numbers each from its end.
        const text = String(response.data).replace(/^(#EXT-X-\w+-SEQUENCE:)\d+/gm, (_, tag) => `${tag}0`);
        const data = isFirst ? text.replace(/^#EXT-X-(ENDLIST|PLAYLIST-TYPE).*/gm, "") : text;
        callbacks.onSuccess({ ...response, url: context.url, data }, stats, context, details);
        if (!isFirst) onWhole();
      };
      const url = isFirst ? context.url.replace(/-\d+(?=\.m3u8)/, `-${FIRST_S}`) : context.url;
      super.load({ ...context, url }, config, { ...callbacks, onSuccess });
    }
  }
  return /** @type {PlaylistLoaderConstructor} */ (Growing);
}
