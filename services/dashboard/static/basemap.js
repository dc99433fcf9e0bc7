// The optional base map, on a canvas of its own beneath the fleet's. The dashboard says where each tile lies.

import { byId, setText, surface } from "./kit.js";

const ASK_MS = 400;
const RETRY_MS = 30000;
const KEPT_IMAGES = 400;

export class BaseMap {
  #canvas = byId("tiles");
  #images = new Map(); // by URL, the last used last
  #tiles = [];
  #earlier = []; // drawn beneath, until the new ones have loaded
  #asked = "";
  #isAsking = false;
  #attribution = null;
  #redraw;

  constructor(redraw) {
    this.#redraw = redraw;
  }

  get isShown() {
    return this.#attribution !== null;
  }

  // Null hides it.
  show(attribution) {
    if (attribution === this.#attribution) return;
    this.#attribution = attribution;
    this.#canvas.hidden = byId("attribution").hidden = !this.isShown;
    this.clear();
    this.#redraw();
  }

  clear() {
    this.#tiles = [];
    this.#earlier = [];
    this.#asked = "";
  }

  draw(camera) {
    if (!this.isShown) return;
    const { pen, width, height } = surface(this.#canvas);
    if (camera) this.#ask(camera, width, height);
    for (const { url, corners } of camera ? [...this.#earlier, ...this.#tiles] : []) {
      const image = this.#images.get(url);
      if (!image?.naturalWidth) continue;
      const onScreen = ([x, y]) => [width / 2 + (x - camera.x) * camera.scale, height / 2 - (y - camera.y) * camera.scale];
      const [[left, top], right, below] = corners.map(onScreen);
      pen.save();
      pen.transform(right[0] - left, right[1] - top, below[0] - left, below[1] - top, left, top);
      pen.drawImage(image, 0, 0, 1.004, 1.004); // a pixel's overlap hides the seams
      pen.restore();
    }
    const hasFailed = this.#tiles.length > 0 && this.#tiles.every(({ url }) => this.#images.get(url)?.failedAt);
    setText(byId("attribution"), hasFailed ? "The base map's tiles do not load. Check --tiles." : this.#attribution);
  }

  async #ask({ x, y, scale }, width, height) {
    // A little more than is in view, and only when that has moved by some pixels.
    const view = [(x * scale) / 32, (y * scale) / 32, Math.log2(scale) * 8, width, height].map(Math.round).join();
    if (this.#isAsking || view === this.#asked) return;
    this.#isAsking = true;
    try {
      const query = new URLSearchParams({ x, y, scale, width: 1.1 * width + 64, height: 1.1 * height + 64 });
      const reply = await fetch(`api/tiles?${query}`);
      if (reply.ok) this.#take(await reply.json());
      this.#asked = view;
    } catch {
      // The banner tells of a dashboard that does not answer.
    }
    setTimeout(() => {
      this.#isAsking = false;
      this.#redraw();
    }, ASK_MS);
  }

  #take(tiles) {
    if (this.#tiles.every(({ url }) => this.#images.get(url)?.complete)) this.#earlier = this.#tiles;
    if (!tiles.length) this.#earlier = [];
    this.#tiles = tiles;
    for (const { url } of tiles) {
      let image = this.#images.get(url);
      if (!image || performance.now() - image.failedAt > RETRY_MS) image = this.#load(url);
      this.#images.delete(url);
      this.#images.set(url, image);
    }
    for (const url of [...this.#images.keys()].slice(0, -KEPT_IMAGES)) this.#images.delete(url);
    this.#redraw();
  }

  #load(url) {
    const image = new Image();
    image.onload = this.#redraw;
    image.onerror = () => {
      image.failedAt = performance.now();
      this.#redraw();
    };
    image.src = url;
    return image;
  }
}
