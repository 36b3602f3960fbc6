// The token: asked for when the server wants one, kept by this tab, and never put in a URL.

import { byId, show } from "./dom.js";

const KEY = "fyke.token";
const dialog = byId("sign-in");
const button = byId("change-token");

export const token = () => sessionStorage.getItem(KEY);

/** `refused` is the token that a request carried, which may have been replaced since. */
export function askForToken(refused) {
  if (dialog.open || refused !== token()) return;
  show(byId("token-fault"), refused && "The server refused that token.");
  dialog.showModal();
}

/** A browser's WebSocket cannot set a header. */
export function subprotocols() {
  if (!token()) return ["fyke.v1"];
  const encoded = btoa(token()).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  return ["fyke.v1", `bearer.${encoded}`];
}

button.hidden = !token();
button.onclick = () => {
  show(byId("token-fault"));
  dialog.showModal();
};
dialog.onsubmit = (event) => {
  sessionStorage.setItem(KEY, byId("token").value.trim());
  event.target.reset();
  button.hidden = false;
};
