// Light or dark: the system's choice, until the user makes one.

import { byId } from "./dom.js";

const KEY = "fyke.theme";
const choice = byId("theme");

const apply = () => (document.documentElement.style.colorScheme = choice.value);

choice.value = localStorage.getItem(KEY) ?? choice.value;
choice.onchange = () => localStorage.setItem(KEY, apply());
apply();
